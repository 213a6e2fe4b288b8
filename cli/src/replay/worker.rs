//! A replay's backend: carries out one operation at a time and holds the pins.

use std::collections::HashMap;

use pagepool::{Backend, PinGuard};
use pagepool_cli_support::backends::{Channel, Role};
use pagepool_cli_support::output::Failure;
use serde::{Deserialize, Serialize};

use super::parse::Operation;

/// What the backend found.
#[derive(Default, Serialize, Deserialize)]
pub struct Answer {
    /// The block's frame. A free gives none: the pool only says whether there was one.
    pub frame: Option<u32>,
    pub freed: bool,
    /// The count in the page's first word, before this operation. Each write adds one.
    pub writes: u64,
}

pub const ROLE: Role = Role {
    name: "replay",
    play: |backend, channel, job| work(backend, channel, &serde_json::from_value::<String>(job)?),
};

fn work(backend: &Backend, channel: &mut Channel, relation: &str) -> Result<(), Failure> {
    let relation = backend.open(relation)?;
    let mut pins: HashMap<u32, Vec<PinGuard>> = HashMap::new();
    channel.send(&())?;
    while let Some((operation, block)) = channel.receive_unless_closed()? {
        let mut answer = Answer::default();
        match operation {
            Operation::Free => answer.freed = backend.evict(&relation, block)?,
            Operation::Unpin => {
                let pin = pins.get_mut(&block).and_then(Vec::pop);
                answer.frame = pin.map(|pin| pin.frame());
            }
            _ => {
                let pin = relation.pin(block)?;
                answer.frame = Some(pin.frame());
                answer.writes = access(&pin, operation)?;
                if operation.keeps_pin() {
                    pins.entry(block).or_default().push(pin);
                }
            }
        }
        // The next operation may run in another backend, and the policy must know of this one.
        pagepool_admin::flush_access_log(backend);
        channel.send(&answer)?;
    }
    Ok(())
}

fn access(pin: &PinGuard, operation: Operation) -> pagepool::Result<u64> {
    let count = |page: &[u8]| page.first_chunk().map_or(0, |word| u64::from_le_bytes(*word));
    if !operation.writes() {
        return Ok(count(&pin.share()?));
    }
    pin.exclusive()?.update(|page| {
        let before = count(page);
        page[..size_of::<u64>()].copy_from_slice(&(before + 1).to_le_bytes());
        before
    })
}
