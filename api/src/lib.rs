//! What Atoll's processes and its users agree on: the gRPC protocol, its limits, and the resources.
//!
//! Internal to Atoll. Programs use the `atoll-client` crate, or the `.proto` files.

mod convert;
mod durability;
mod eviction;
pub mod headers;
pub mod limits;
mod location;
pub mod net;
pub mod password;
mod policy;
pub mod quantity;
mod reason;
#[cfg(feature = "resources")]
pub mod resources;
pub mod tls;

#[allow(missing_docs, unreachable_pub, clippy::large_enum_variant)]
mod generated {
    tonic::include_proto!("protos");
}

pub use convert::bad_message;
pub use durability::{Durability, UnknownDurability};
pub use eviction::{Eviction, UnknownEviction};
pub use generated::atoll::internal::v1 as internal;
pub use generated::atoll::v1;
pub use location::{S3Location, VolumeLocation};
pub use reason::{Reason, settles_write};

/// The encoded descriptors of the public services, for gRPC reflection.
pub const PUBLIC_DESCRIPTORS: &[u8] = tonic::include_file_descriptor_set!("public");
/// Those of all services.
pub const ALL_DESCRIPTORS: &[u8] = tonic::include_file_descriptor_set!("all");

/// An error and its causes on one line. A cause that an outer message quotes is not repeated.
pub fn describe(error: &dyn std::error::Error) -> String {
    let mut text = error.to_string();
    let mut cause = error.source();
    while let Some(error) = cause {
        let message = error.to_string();
        if !text.contains(&message) {
            text = format!("{text}: {message}");
        }
        cause = error.source();
    }
    text
}
