//! `ctl top`: a live view in the terminal.

mod view;
mod watch;

use std::io::{self, IsTerminal};
use std::mem::ManuallyDrop;
use std::os::fd::AsFd;
use std::path::Path;
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, ppoll};
use pagepool_cli_support::output::Failure;
use pagepool_cli_support::{args, output};
use ratatui::DefaultTerminal;
use ratatui::buffer::Buffer;
use ratatui::crossterm::event::{self, Event, KeyCode, KeyModifiers};
use ratatui::crossterm::{ExecutableCommand, cursor};
use ratatui::layout::Rect;
use ratatui::text::Span;
use ratatui::widgets::Widget;
use view::View;
use watch::Watch;

use super::signals::EndRequests;

/// How often the keyboard and the recording are looked at.
const POLL: Duration = Duration::from_millis(20);

#[derive(clap::Args)]
pub struct Args {
    /// Seconds between updates
    #[arg(short = 'd', long, value_name = "S", default_value = "1", value_parser = args::seconds)]
    interval: Duration,
    /// Print one view of 80 by 24 as plain text, as when the output is no terminal
    #[arg(long)]
    once: bool,
}

pub fn run(dir: &Path, args: &Args) -> Result<(), Failure> {
    let mut watch = Watch::start(dir)?;
    if args.once || !io::stdout().is_terminal() {
        return print_once(&mut watch, args.interval);
    }
    let end_requests = EndRequests::catch()?;
    let shown = ratatui::try_init()
        .map_err(|error| format!("could not set up the terminal: {error}; try --once").into())
        .and_then(|terminal| {
            show(&mut ManuallyDrop::new(terminal), &mut watch, args.interval, &end_requests)
        });
    // The terminal may be gone, and then its own drop would panic in saying so.
    let _ = io::stdout().execute(cursor::Show);
    let _ = ratatui::try_restore();
    shown
}

fn print_once(watch: &mut Watch, interval: Duration) -> Result<(), Failure> {
    let started = Instant::now();
    while let Some(left) = interval.checked_sub(started.elapsed()) {
        std::thread::sleep(left.min(POLL));
        watch.listen();
    }
    watch.update();
    if let Some(problem) = watch.problem.as_ref().filter(|_| watch.now.pools.is_empty()) {
        return Err(problem.into());
    }
    let mut screen = Buffer::empty(Rect::new(0, 0, 80, 24));
    View { watch, has_colour: false, has_keys: false }.render(screen.area, &mut screen);
    let mut text = String::new();
    for mut cells in screen.content.chunks(screen.area.width.into()).map(<[_]>::iter) {
        while let Some(cell) = cells.next() {
            text += cell.symbol();
            // A wide character covers the next cell.
            (1..Span::raw(cell.symbol()).width()).for_each(|_| _ = cells.next());
        }
        text.truncate(text.trim_end_matches(' ').len());
        text.push('\n');
    }
    output::print(&text)
}

fn show(
    terminal: &mut DefaultTerminal,
    watch: &mut Watch,
    interval: Duration,
    end_requests: &EndRequests,
) -> Result<(), Failure> {
    let has_colour = std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
    let (mut next_update, mut is_stale) = (Instant::now() + interval, true);
    while !end_requests.has_come() {
        watch.listen();
        if Instant::now() >= next_update {
            watch.update();
            (next_update, is_stale) = (Instant::now() + interval, true);
        }
        if std::mem::take(&mut is_stale) {
            terminal.draw(|frame| {
                frame.render_widget(View { watch, has_colour, has_keys: true }, frame.area())
            })?;
        }
        // Asked for nothing, this sleeps unless the terminal has gone, on which crossterm would spin.
        let screen = io::stdout();
        let mut watched = [PollFd::new(screen.as_fd(), PollFlags::empty())];
        if ppoll(&mut watched, Some(POLL.into()), None).is_ok_and(|events| events > 0) {
            break;
        }
        while event::poll(Duration::ZERO)? {
            if is_quit(&event::read()?) {
                return Ok(());
            }
            is_stale = true;
        }
    }
    Ok(())
}

fn is_quit(event: &Event) -> bool {
    event.as_key_event().is_some_and(|key| {
        matches!(
            (key.code, key.modifiers),
            (KeyCode::Char('q' | 'Q') | KeyCode::Esc, _)
                | (KeyCode::Char('c'), KeyModifiers::CONTROL)
        )
    })
}
