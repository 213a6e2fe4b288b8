//! Random changes to the pools.

use pagepool_admin::named_pools::Change;
use pagepool_cli_support::random::Random;
use pagepool_policies::Builtin;
use pagepool_shmem::limits::MIN_POOL_FRAMES;

use super::WORKERS;
use super::names::Names;

pub fn change(choice: u64, names: &Names, page_size: usize) -> Change {
    let mut random = Random::new(choice);
    let [name, other] = [0; 2].map(|_| format!("pool{}", random.below(2)));
    let policies = Vec::from_iter(Builtin::ALL.iter().filter(|policy| policy.evicts()));
    let policy = policies[random.below(policies.len() as u32) as usize].name().to_owned();
    let bytes = u64::from(MIN_POOL_FRAMES + random.below(MIN_POOL_FRAMES)) * page_size as u64;
    let relation = match random.below(2 * WORKERS as u32) as usize {
        worker @ ..WORKERS => names.scratch(worker),
        _ => names.accounts(),
    };
    match random.below(16) {
        ..3 => Change::CreatePool { name, policy, bytes: Some(bytes) },
        3 => Change::CreatePool { name, policy, bytes: None },
        4..7 => Change::Resize { name, bytes },
        7 => Change::SetPolicy { name, policy },
        8 => Change::Rename { name, to: other },
        9..11 => Change::DropPool { name, restrict: false },
        11..13 => Change::Assign { relation, main: Some(None), overflow: None },
        _ => Change::Assign { relation, main: Some(Some(name)), overflow: None },
    }
}
