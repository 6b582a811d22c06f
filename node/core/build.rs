//! Compiles the messages that rest on the volume.

use std::env;
use std::error::Error;

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo:rerun-if-changed=proto");
    println!("cargo::metadata=protos={}/proto", env::var("CARGO_MANIFEST_DIR")?);
    let messages = protox::compile(["atoll/stored/v1/stored.proto"], ["proto"])?;
    prost_build::Config::new().bytes(["."]).compile_fds(messages)?;
    Ok(())
}
