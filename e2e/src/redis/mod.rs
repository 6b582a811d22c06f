//! A Redis client and a real Redis server. They share no code with Atoll's port, which they judge.

mod connection;
mod reply;
mod server;

pub use self::connection::RedisConnection;
pub use self::reply::RedisReply;
pub use self::server::RedisServer;
