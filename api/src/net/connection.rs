//! What a channel runs over: TCP, TLS, or a stream that a test makes.

use tokio::io::{AsyncRead, AsyncWrite};

/// A byte stream in both directions.
pub trait Connection: AsyncRead + AsyncWrite + Send + Unpin + 'static {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin + 'static> Connection for T {}
