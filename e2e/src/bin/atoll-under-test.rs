//! `atoll` under another name, since Cargo builds only a package's own binaries for its tests.

fn main() -> std::process::ExitCode {
    atoll::main()
}
