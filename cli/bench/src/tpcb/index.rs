//! A read-only B-tree over the accounts, of the shape that PostgreSQL builds for pgbench: a meta
//! page that names the root, then the leaves, then each level above them.

use pagepool::{Relation, Result};

const LEAF_KEYS: usize = 366;
const BRANCH_KEYS: usize = 285;

/// A page is pairs of 32-bit numbers: first its count and level, then a key and a value each.
type Pair = [u8; 8];

fn pack(first: u32, second: u32) -> Pair {
    (u64::from(second) << 32 | u64::from(first)).to_le_bytes()
}

fn unpack(pair: Pair) -> (u32, u32) {
    let bits = u64::from_le_bytes(pair);
    (bits as u32, (bits >> 32) as u32)
}

/// Writes one level, and gives the first key and the block of each of its pages.
fn write_level(
    index: &Relation,
    level: u32,
    entries: impl Iterator<Item = (u32, u32)>,
) -> Result<Vec<(u32, u32)>> {
    let (mut entries, mut pages) = (entries.peekable(), Vec::new());
    while let Some(&(first_key, _)) = entries.peek() {
        let block = index.extend(1)?;
        let keys = entries.by_ref().take(if level == 0 { LEAF_KEYS } else { BRANCH_KEYS });
        index.exclusive(block)?.update(|page| {
            let pairs = page.as_chunks_mut().0;
            let count = keys
                .zip(&mut pairs[1..])
                .map(|((key, value), place)| *place = pack(key, value))
                .count();
            pairs[0] = pack(count as u32, level);
        })?;
        pages.push((first_key, block));
    }
    Ok(pages)
}

/// Fills the empty `index` with `entries`, which are in order.
pub fn build(index: &Relation, entries: impl Iterator<Item = (u32, u32)>) -> Result<()> {
    index.extend(1)?;
    let (mut pages, mut level) = (write_level(index, 0, entries)?, 0);
    while pages.len() > 1 {
        level += 1;
        pages = write_level(index, level, pages.into_iter())?;
    }
    index.write_at(0, &pack(pages[0].1, level))
}

pub fn root(index: &Relation) -> Result<u32> {
    Ok(unpack(index.read(0)?.as_chunks().0[0]).0)
}

/// The value of `key`, which is in the tree.
pub fn look_up(index: &Relation, root: u32, key: u32) -> Result<u32> {
    let mut block = root;
    loop {
        let page = index.read(block)?;
        let pairs = page.as_chunks().0;
        let (count, level) = unpack(pairs[0]);
        let (_, value) =
            unpack(pairs[pairs[1..=count as usize].partition_point(|&pair| unpack(pair).0 <= key)]);
        if level == 0 {
            return Ok(value);
        }
        block = value;
    }
}
