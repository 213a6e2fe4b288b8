//! Recording for some seconds, or until Ctrl-C.

use std::ops::ControlFlow;
use std::time::{Duration, Instant};

use pagepool_admin::Recorder;
use pagepool_cli_support::output;
use pagepool_cli_support::output::Failure;
use pagepool_engine::cluster::Cluster;
use pagepool_engine::pools::Record;
use pagepool_shmem::Phase;

use super::signals::EndRequests;

/// 32 MB: a tenth of a second of the fastest backend, which is longer than a wait for a core.
const RING_RECORDS: usize = 1 << 21;
const CHUNK: usize = 1 << 16;
const PAUSE: Duration = Duration::from_millis(2);

pub struct Recording<'c> {
    cluster: &'c Cluster,
    recorder: Recorder,
}

impl<'c> Recording<'c> {
    pub fn prepare(cluster: &'c Cluster) -> Result<Self, Failure> {
        Ok(Self { cluster, recorder: Recorder::new(cluster, RING_RECORDS)? })
    }

    /// Passes the accesses to `share` of the pages to `consume`, which can end it early. `at_end`
    /// runs when the backends have stopped reporting. Gives the time taken and the records dropped.
    pub fn run(
        mut self,
        share: f64,
        duration: Duration,
        mut consume: impl FnMut(&[Record]) -> Result<ControlFlow<()>, Failure>,
        at_end: impl FnOnce(),
    ) -> Result<(Duration, u64), Failure> {
        let (end_requests, mut records) = (EndRequests::catch()?, Vec::new());
        let mut pass_on = |recorder: &mut Recorder| {
            records.clear();
            let has_more = recorder.read(&mut records, CHUNK);
            if records.len() < CHUNK {
                std::thread::sleep(PAUSE);
            }
            consume(&records).map(|flow| (flow, has_more))
        };
        self.recorder.set_share(share);
        let started = Instant::now();
        output::note(&format!("recording for {} s; Ctrl-C ends it sooner", duration.as_secs_f64()));
        while started.elapsed() < duration
            && !end_requests.has_come()
            && self.cluster.phase() != Phase::Retired
            && pass_on(&mut self.recorder)?.0.is_continue()
        {}
        self.recorder.set_share(0.0);
        let taken = started.elapsed();
        at_end();
        if self.cluster.phase() == Phase::Retired {
            output::note("warning: the daemon has stopped, which ends the recording");
        }
        while pass_on(&mut self.recorder)?.1 {}
        Ok((taken, self.recorder.dropped()))
    }
}
