//! The `ctl` command, built with the tests.

fn main() -> std::process::ExitCode {
    pagepool_cli::ctl_main()
}
