//! The `qpc-bench` binary.

fn main() -> std::process::ExitCode {
    qpc_runtime::conclude(qpc_bench::run(clap::Parser::parse()))
}
