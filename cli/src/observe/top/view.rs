//! Draws a [`Watch`]. It fits 80 by 24, and gives more room to the lists and the map.

use pagepool_admin::FrameUse;
use pagepool_cli_support::output::printable;
use pagepool_text::rounded_size;
use ratatui::buffer::Buffer;
use ratatui::layout::Constraint::{Fill, Length};
use ratatui::layout::{Layout, Rect};
use ratatui::style::{Color, Style};
use ratatui::text::{Line, Span};
use ratatui::widgets::{
    Block, Borders, Paragraph, RenderDirection, Row, Sparkline, Table, Widget, Wrap,
};

use super::watch::{Rates, Watch};
use crate::observe::log_line;

/// Each has a shape of its own, so that the map needs no colour.
const MARKS: [(FrameUse, &str, &str, Color); 4] = [
    (FrameUse::Free, "·", "free", Color::DarkGray),
    (FrameUse::Clean, "▒", "clean", Color::Green),
    (FrameUse::Dirty, "█", "dirty", Color::Yellow),
    (FrameUse::Pinned, "P", "pinned", Color::Magenta),
];

pub struct View<'w> {
    pub watch: &'w Watch,
    pub has_colour: bool,
    pub has_keys: bool,
}

/// In five characters at most.
fn short(number: f64) -> String {
    match [(1e9, "G"), (1e6, "M"), (1e3, "k")]
        .into_iter()
        .find(|&(scale, _)| number >= 9.9995 * scale)
    {
        Some((scale, unit)) => format!("{:.0}{unit}", number / scale),
        None => format!("{number:.0}"),
    }
}

fn percent(rates: Rates) -> String {
    rates.hit_percent().map_or("-".to_owned(), |percent| format!("{percent:.1}%"))
}

/// The end of a text, which for a path says the most.
fn tail(text: &str, width: u16) -> String {
    let text = printable(text);
    match text.chars().count().checked_sub(width.into()) {
        Some(excess @ 1..) => ['…'].into_iter().chain(text.chars().skip(excess + 1)).collect(),
        _ => text,
    }
}

/// Draws a titled rule, and gives the room under it.
fn panel<'t>(title: impl Into<Line<'t>>, area: Rect, screen: &mut Buffer) -> Rect {
    let block = Block::new().borders(Borders::TOP).title(title);
    let inner = block.inner(area);
    block.render(area, screen);
    inner
}

/// Columns of width 0 are text and share the room that is left; the others are numbers.
fn table<const N: usize>(
    columns: [(&str, u16); N],
    rows: impl ExactSizeIterator<Item = [String; N]>,
    area: Rect,
    screen: &mut Buffer,
) {
    let row = |cells: [String; N]| {
        Row::new(cells.into_iter().zip(columns).map(|(cell, (_, width))| {
            let cell = Line::from(printable(&cell));
            if width == 0 { cell } else { cell.right_aligned() }
        }))
    };
    let mut header = columns.map(|column| column.0.to_owned());
    let room = usize::from(area.height.saturating_sub(1));
    if rows.len() > room {
        header[0] += &format!(" +{}", rows.len() - room);
    }
    let widths = columns.map(|(_, width)| if width == 0 { Fill(1) } else { Length(width) });
    Table::new(rows.take(room).map(row), widths)
        .header(row(header).style(Style::new().bold()))
        .render(area, screen);
}

impl View<'_> {
    fn colour(&self, colour: Color) -> Style {
        if self.has_colour { Style::new().fg(colour) } else { Style::new() }
    }

    fn pools(&self, area: Rect, screen: &mut Buffer) {
        let columns = [
            ("pool", 0),
            ("policy", 13),
            ("size", 8),
            ("free", 5),
            ("dirty", 5),
            ("hits", 6),
            ("acc/s", 6),
            ("read/s", 6),
            ("write/s", 7),
        ];
        let rows = self.watch.now.pools.iter().map(|(pool, rates)| {
            [
                pool.name.clone(),
                pool.policy.clone(),
                rounded_size(pool.nbuffers * u64::from(self.watch.now.page_size)),
                short(pool.free as f64),
                short(pool.dirty as f64),
                percent(*rates),
                short(rates.accesses()),
                short(rates.reads),
                short(rates.writes),
            ]
        });
        table(columns, rows, area, screen);
    }

    fn caches(&self, area: Rect, screen: &mut Buffer) {
        let columns =
            [("cache", 0), ("pool", 13), ("hits", 6), ("misses", 6), ("entries", 7), ("bytes", 9)];
        let rows = self.watch.now.caches.iter().map(|cache| {
            let [hits, misses, entries] =
                [cache.hits, cache.misses, cache.entries].map(|it| short(it as f64));
            [
                cache.name.clone(),
                cache.pool.clone(),
                hits,
                misses,
                entries,
                rounded_size(cache.bytes),
            ]
        });
        table(columns, rows, area, screen);
    }

    /// The latest is at the right.
    fn charts(&self, [left, right]: [Rect; 2], screen: &mut Buffer) {
        let history = || self.watch.history.iter().copied();
        let latest = history().next().unwrap_or_default();
        let chart = |colour| {
            Sparkline::default().direction(RenderDirection::RightToLeft).style(self.colour(colour))
        };
        let hits = history()
            .map(|rates| rates.hit_percent().map(|percent| (10.0 * percent).round() as u64));
        let area = panel(format!("hit ratio {} (0 to 100%) ", percent(latest)), left, screen);
        chart(Color::Green).data(hits).max(1000).render(area, screen);
        let pages = Vec::from_iter(
            history().take(right.width.into()).map(|it| (it.reads + it.writes).round() as u64),
        );
        let most = pages.iter().copied().max().unwrap_or(0);
        let title = format!(
            "I/O {} pages/s (0 to {}) ",
            short(latest.reads + latest.writes),
            short(most as f64)
        );
        let area = panel(title, right, screen);
        chart(Color::Cyan).data(pages).render(area, screen);
    }

    fn relations(&self, area: Rect, screen: &mut Buffer) {
        let rows = self.watch.now.relations.iter().map(|(relation, accesses)| {
            let name = format!(
                "{}{}",
                relation.name,
                if relation.is_overflow { " (overflow)" } else { "" }
            );
            [
                tail(&name, area.width.saturating_sub(18)),
                short(*accesses),
                short(relation.resident as f64),
                short(relation.dirty as f64),
            ]
        });
        let area = panel("busiest relations ", area, screen);
        table([("relation", 0), ("acc/s", 5), ("pages", 5), ("dirty", 5)], rows, area, screen);
    }

    fn backends(&self, area: Rect, screen: &mut Buffer) {
        let rows = self.watch.now.backends.iter().map(|(backend, accesses)| {
            let state = match (backend.waits_for, &backend.awaited_page) {
                (Some(pid), Some((relation, block))) => format!("for {pid}: {relation} {block}"),
                (Some(pid), None) => format!("for {pid}: a lock"),
                (None, _) => backend.kind.to_string(),
            };
            [
                backend.pid.to_string(),
                short(*accesses),
                short(backend.pins.into()),
                short(backend.waits as f64),
                state,
            ]
        });
        let area = panel("backends ", area, screen);
        table(
            [("pid", 7), ("acc/s", 5), ("pins", 4), ("waits", 5), ("kind, or wait", 0)],
            rows,
            area,
            screen,
        );
    }

    fn frames(&self, area: Rect, screen: &mut Buffer) {
        let frames = &self.watch.now.frames;
        let cells = usize::from(area.width) * usize::from(area.height.saturating_sub(1));
        let per_cell = frames.len().div_ceil(cells.max(1)).max(1);
        let legend = MARKS.iter().flat_map(|&(_, mark, name, colour)| {
            [Span::styled(mark, self.colour(colour)), format!(" {name}  ").into()]
        });
        let title =
            [Span::raw(format!("frames, {per_cell} to a cell:  "))].into_iter().chain(legend);
        let area = panel(Line::from_iter(title), area, screen);
        for (position, group) in area.positions().zip(frames.chunks(per_cell)) {
            // A pin shows however few there are. Otherwise the commonest use does.
            let count = |wanted| group.iter().filter(|&&found| found == wanted).count();
            let shown = MARKS.iter().max_by_key(|mark| {
                (mark.0 == FrameUse::Pinned && count(mark.0) > 0, count(mark.0))
            });
            if let Some(&(_, mark, _, colour)) = shown {
                screen[position].set_symbol(mark).set_style(self.colour(colour));
            }
        }
    }
}

impl Widget for View<'_> {
    fn render(self, area: Rect, screen: &mut Buffer) {
        let watch = self.watch;
        let list = |rows: usize| match rows.min(usize::from(area.height / 5).max(1)) {
            0 => Length(0),
            rows => Length(1 + rows as u16),
        };
        let (pools, caches) = (list(watch.now.pools.len()), list(watch.now.caches.len()));
        let log = Length((watch.now.log.written_bytes > 0).into());
        let rows =
            [Length(1), pools, caches, log, Length(4.max(area.height / 6)), Fill(3), Fill(2)];
        let [title, pools, caches, log, charts, lists, map] = Layout::vertical(rows).areas(area);
        let name = format!(
            "pagepool  {}",
            tail(&watch.dir.to_string_lossy(), area.width.saturating_sub(20))
        );
        Line::styled(name, Style::new().bold()).render(title, screen);
        if self.has_keys {
            Line::from("q quits").right_aligned().render(title, screen);
        }
        let problem = watch
            .problem
            .as_deref()
            .map(|it| Paragraph::new(printable(it)).wrap(Wrap { trim: true }));
        if watch.now.pools.is_empty() {
            return problem.render(pools.union(map), screen);
        }
        self.pools(pools, screen);
        self.caches(caches, screen);
        Line::from(log_line(&watch.now.log)).render(log, screen);
        self.charts(Layout::horizontal([Fill(4), Fill(5)]).spacing(2).areas(charts), screen);
        let [left, right] = Layout::horizontal([Fill(4), Fill(5)]).spacing(2).areas(lists);
        match problem {
            Some(problem) => problem.render(panel("busiest relations ", left, screen), screen),
            None => self.relations(left, screen),
        }
        self.backends(right, screen);
        self.frames(map, screen);
    }
}
