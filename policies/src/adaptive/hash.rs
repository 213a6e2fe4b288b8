//! The hash behind the tables of ghosts and extents.

#[inline]
pub(super) fn hash(value: u64) -> u64 {
    let value = value.wrapping_mul(0x9E37_79B9_7F4A_7C15);
    let value = (value ^ value >> 32).wrapping_mul(0xD6E8_FEB8_6659_FD93);
    value ^ value >> 32
}

/// Uses only the high half of `hash`.
#[inline]
pub(super) fn index_below(hash: u64, count: usize) -> usize {
    (((hash >> 32) * count as u64) >> 32) as usize
}
