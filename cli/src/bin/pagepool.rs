//! The `pagepool` command.

fn main() -> std::process::ExitCode {
    pagepool_cli::pagepool_main()
}
