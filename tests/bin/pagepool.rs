//! The `pagepool` command, built with the tests.

fn main() -> std::process::ExitCode {
    pagepool_cli::pagepool_main()
}
