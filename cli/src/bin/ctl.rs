//! The `ctl` command.

fn main() -> std::process::ExitCode {
    pagepool_cli::ctl_main()
}
