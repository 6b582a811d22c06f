//! Who may call a process, and what each caller may do.
//!
//! Passwords, `users` and the `certificate` are read from folders, and followed while the
//! process runs. A caller who is admitted gets [`Rights`], which go along with the request.
//! Wrong `guesses` are slowed, and a gRPC port has only so many `seats`.

mod admitted;
mod certificate;
mod credentials;
mod error;
mod guesses;
mod inbound;
mod keyring;
mod listener;
mod rights;
mod seats;
mod transport;
mod users;

pub use self::admitted::Admitted;
pub use self::credentials::{CredentialFolders, Credentials};
pub use self::error::CredentialsError;
pub use self::guesses::{Caller, Turn};
pub use self::inbound::{Arrival, Inbound};
pub use self::listener::listen;
pub use self::rights::{Right, Rights};
pub use self::seats::Seat;
pub use self::transport::{Protocol, Transport};
pub use self::users::check_user;
