//! What both commands say about themselves: examples, completions and manual pages.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::{fs, io};

use clap::Command;
use clap::error::ErrorKind;
use pagepool_cli_support::output;
use pagepool_cli_support::output::Failure;

/// Each goes under the help of the subcommand that it runs, and the first few under the command's.
const EXAMPLES: &str = include_str!("examples.txt");
const OVERVIEW: usize = 4;

/// The examples with a stage that begins with `words`.
fn examples_of(words: &str) -> Vec<&'static str> {
    let runs = |line: &&str| {
        line.split(" | ").any(|stage| format!("{stage} ").starts_with(&format!("{words} ")))
    };
    EXAMPLES.lines().filter(runs).collect()
}

fn with_examples(command: Command, examples: &[&str]) -> Command {
    if examples.is_empty() {
        return command;
    }
    command.after_help(format!("Examples:\n  {}", examples.join("\n  ")))
}

/// The whole definition of a command.
pub fn command<T: clap::CommandFactory>() -> Command {
    let command = T::command();
    let name = command.get_name().to_owned();
    let command = command.mut_subcommands(|subcommand| {
        let examples = examples_of(&format!("{name} {}", subcommand.get_name()));
        with_examples(subcommand, &examples)
    });
    with_examples(command, &examples_of(&name)[..OVERVIEW])
}

#[derive(clap::Subcommand)]
pub enum Help {
    /// Print a script that completes this command in a shell
    Completions {
        /// The shell
        #[arg(ignore_case = true)]
        shell: clap_complete::Shell,
    },
    /// Write the manual pages of this command and its subcommands
    Manual {
        /// The directory, such as ~/.local/share/man/man1
        #[arg(value_name = "DIR")]
        into: PathBuf,
    },
}

impl Help {
    pub fn run<T: clap::CommandFactory>(&self) -> Result<(), Failure> {
        let mut command = without_hidden(&command::<T>());
        match self {
            Self::Completions { shell } => {
                let (name, mut script) = (command.get_name().to_owned(), Vec::new());
                clap_complete::generate(*shell, &mut command, name, &mut script);
                output::write_bytes(&script).map(drop)
            }
            Self::Manual { into } => {
                let mut command = command.disable_help_subcommand(true);
                command.build();
                let mut pages = [&command].into_iter().chain(command.get_subcommands());
                fs::create_dir_all(into)
                    .and_then(|()| pages.try_for_each(|page| write_page(page.clone(), into)))
                    .map_err(|error| {
                        format!("could not write into {}: {error}", into.display()).into()
                    })
            }
        }
    }
}

fn without_hidden(command: &Command) -> Command {
    let name = if command.get_name() == "ctl" { "ctl" } else { "pagepool" };
    Command::new(name)
        .version(env!("CARGO_PKG_VERSION"))
        .about(command.get_about().cloned().unwrap_or_default())
        .after_help(command.get_after_help().cloned().unwrap_or_default())
        .subcommand_required(true)
        .args(command.get_arguments().cloned())
        .subcommands(command.get_subcommands().filter(|it| !it.is_hide_set()).cloned())
}

/// The generator's own synopsis leaves out the options' values, and it knows no examples.
fn write_page(mut command: Command, into: &Path) -> io::Result<()> {
    let section = |title: &str, text: String| {
        let lines = text.lines().map(|line| format!("\\&{}\n", line.trim().replace('-', "\\-")));
        format!(".SH {title}\n.nf\n{}.fi\n", String::from_iter(lines))
    };
    let usage = command.render_usage().to_string().replacen("Usage:", "", 1);
    let examples = command.get_after_help().map(ToString::to_string).unwrap_or_default();
    let has_subcommands = command.has_subcommands();
    let manual =
        clap_mangen::Man::new(command).source(concat!("pagepool ", env!("CARGO_PKG_VERSION")));
    let mut page = Vec::new();
    manual.render_title(&mut page)?;
    manual.render_name_section(&mut page)?;
    page.extend(section("SYNOPSIS", usage).bytes());
    manual.render_description_section(&mut page)?;
    manual.render_options_section(&mut page)?;
    if has_subcommands {
        manual.render_subcommands_section(&mut page)?;
    }
    page.extend(section("EXAMPLES", examples.replacen("Examples:\n", "", 1)).bytes());
    fs::write(into.join(manual.get_filename()), page)
}

#[test]
fn every_subcommand_has_examples_that_parse() {
    for command in [command::<crate::ctl::Ctl>(), command::<crate::command::Cli>()] {
        for subcommand in command.get_subcommands().filter(|it| !it.is_hide_set()) {
            assert!(subcommand.get_after_help().is_some(), "{}", subcommand.get_name());
        }
        let stages = EXAMPLES.lines().flat_map(|line| line.split(" | "));
        for stage in stages.filter(|stage| stage.starts_with(command.get_name())) {
            let arguments = stage.split([';', '<', '>']).next().unwrap().split('"').enumerate();
            let words = arguments.flat_map(|(index, part)| match index % 2 {
                0 => part.split_whitespace().collect(),
                _ => vec![part],
            });
            command
                .clone()
                .try_get_matches_from(words)
                .unwrap_or_else(|error| panic!("{stage}: {error}"));
        }
    }
}

/// Parses a command's arguments. Help is printed here; wrong usage becomes one line.
pub fn parse_args<T: clap::Parser>(arguments: Vec<OsString>) -> Result<T, Failure> {
    let matches = command::<T>().try_get_matches_from(arguments);
    matches.and_then(|matches| T::from_arg_matches(&matches)).map_err(|error| {
        if !error.use_stderr()
            || error.kind() == ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand
        {
            error.exit();
        }
        let text = error.render().to_string();
        let cause: Vec<&str> = text
            .lines()
            .map(str::trim)
            .take_while(|line| !line.starts_with("Usage:") && !line.starts_with("For more"))
            .filter(|line| !line.is_empty())
            .collect();
        let cause = cause.join(" ").replace(" tip: ", "; ");
        Failure::usage(format!("{}; see --help", cause.trim_start_matches("error: ")))
    })
}
