//! `pagepool bench recovery`: how long the death of a holder keeps a waiter waiting.

use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::time::{ClockId, clock_gettime};
use nix::unistd::Pid;
use pagepool::Backend;
use pagepool_admin::{with_policy_lock, with_table_lock};
use pagepool_cli_support::backends::{Channel, Host, Role};
use pagepool_cli_support::output;
use pagepool_cli_support::output::{Failure, Table};
use pagepool_cli_support::random::Random;
use serde::{Deserialize, Serialize};

/// Long enough for the waiter to reach its longest nap, which is the worst case.
const WAIT_BEFORE_KILL: Duration = Duration::from_millis(40);

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Held {
    Page,
    TableLock,
    PolicyLock,
}

#[derive(Serialize, Deserialize)]
pub struct Job {
    relation: String,
    held: Held,
    is_holder: bool,
}

#[derive(Serialize)]
struct Pause {
    held: Held,
    kills: usize,
    median_ms: f64,
    p99_ms: f64,
    max_ms: f64,
}

/// A clock that all processes share.
pub(super) fn now() -> Result<Duration, Failure> {
    Ok(clock_gettime(ClockId::CLOCK_MONOTONIC)?.into())
}

pub const ROLE: Role = Role {
    name: "recovery",
    play: |backend, channel, job| work(backend, channel, &serde_json::from_value(job)?),
};

fn work(backend: &Backend, channel: &mut Channel, job: &Job) -> Result<(), Failure> {
    let relation = backend.open(&job.relation)?;
    if job.is_holder {
        // The kernel unmaps all that a process has touched before it lets go of its locks.
        super::workload::touch_every_page(&relation, channel)?;
    }
    let while_held = |channel: &mut Channel| {
        if job.is_holder {
            channel.send(&std::process::id())?;
            channel.wait_until_closed();
        }
        now()
    };
    while job.is_holder || channel.receive_unless_closed::<()>()?.is_some() {
        let time = match job.held {
            Held::Page if job.is_holder => {
                relation.exclusive(0)?.update(|_| while_held(channel))??
            }
            Held::Page => relation.read(0).map(|_| while_held(channel))??,
            Held::TableLock => with_table_lock(backend, || while_held(channel))??,
            Held::PolicyLock => with_policy_lock(backend, || while_held(channel))??,
        };
        if job.is_holder {
            break;
        }
        channel.send(&time)?;
    }
    Ok(())
}

fn measure(host: &Host, relation: &str, held: Held, kills: u32) -> Result<Pause, Failure> {
    let job = |is_holder| Job { relation: relation.to_owned(), held, is_holder };
    let mut waiter = host.fork(1, |_| job(false))?;
    let (mut pauses, mut random) = (Vec::new(), Random::new(0));
    for _ in 0..kills {
        let mut holder = host.fork(1, |_| job(true))?;
        let pid: i32 = holder.gather()?[0];
        waiter.tell_all(&())?;
        std::thread::sleep(WAIT_BEFORE_KILL + Duration::from_micros(random.below(4000).into()));
        let killed = now()?;
        kill(Pid::from_raw(pid), Signal::SIGKILL)?;
        let resumed: Duration = waiter.gather()?[0];
        pauses.push(resumed.saturating_sub(killed).as_secs_f64() * 1e3);
    }
    pauses.sort_by(f64::total_cmp);
    let percentile = |percent: usize| pauses[(pauses.len() * percent).div_ceil(100) - 1];
    Ok(Pause {
        held,
        kills: pauses.len(),
        median_ms: percentile(50),
        p99_ms: percentile(99),
        max_ms: percentile(100),
    })
}

pub fn run(host: &Host, relation: &str, kills: u32, json: bool) -> Result<(), Failure> {
    let kinds = [
        (Held::Page, "a page"),
        (Held::TableLock, "the table lock"),
        (Held::PolicyLock, "the policy lock"),
    ];
    let pauses = kinds
        .iter()
        .map(|&(held, _)| measure(host, relation, held, kills))
        .collect::<Result<Vec<_>, _>>()?;
    if json {
        return output::print_json(&pauses);
    }
    let mut table = Table::new(["killed holding", "median ms", "99th percentile", "longest"]);
    for ((_, name), pause) in kinds.iter().zip(pauses) {
        let times = [pause.median_ms, pause.p99_ms, pause.max_ms].map(|time| format!("{time:.2}"));
        table.row([(*name).to_owned()].into_iter().chain(times));
    }
    output::print(&table.to_string())
}
