//! Compiles the protos with protox, so that a build needs no `protoc`.

use std::error::Error;
use std::path::PathBuf;
use std::{env, fs};

const PUBLIC: [&str; 5] = [
    "atoll/v1/objects.proto",
    "atoll/v1/directories.proto",
    "atoll/v1/queries.proto",
    "atoll/v1/locks.proto",
    "atoll/v1/cluster.proto",
];
const INTERNAL: [&str; 6] = [
    "atoll/internal/v1/exchange.proto",
    "atoll/internal/v1/peer.proto",
    "atoll/internal/v1/control.proto",
    "atoll/internal/v1/remote.proto",
    "atoll/internal/v1/backup.proto",
    "atoll/internal/v1/keeper.proto",
];

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo:rerun-if-changed=proto");
    // Peers send each other what they store, and `atoll-core` has those messages.
    let stored = env::var("DEP_ATOLL_STORED_PROTOS")?;
    println!("cargo:rerun-if-changed={stored}");
    let mut compiler = protox::Compiler::new(["proto", &stored])?;
    compiler.include_source_info(true).include_imports(true).open_files(PUBLIC)?;
    let out = PathBuf::from(env::var("OUT_DIR")?);
    fs::write(out.join("public.bin"), compiler.encode_file_descriptor_set())?;

    compiler.open_files(INTERNAL)?;
    fs::write(out.join("all.bin"), compiler.encode_file_descriptor_set())?;
    tonic_prost_build::configure()
        .bytes(".")
        .extern_path(".atoll.stored.v1", "::atoll_core::stored")
        .build_transport(false)
        .include_file("protos.rs")
        .compile_fds(compiler.file_descriptor_set())?;
    Ok(())
}
