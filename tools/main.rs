//! The `forebay` binary. It is in the root package so that `cargo install --path .` finds it.

fn main() -> std::process::ExitCode {
    forebay_cli::main(env!("FOREBAY_VERSION"))
}
