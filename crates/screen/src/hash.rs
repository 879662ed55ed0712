//! Hashes that are the same on every platform and release, because model files depend on them.

/// The hash of nothing, from which [`push`] starts.
pub const EMPTY: u64 = 0x9e37_79b9_7f4a_7c15;

/// Extends a hash by one value.
pub const fn push(hash: u64, value: u64) -> u64 {
    let product = (hash.rotate_left(23) ^ value).wrapping_mul(0xd6e8_feb8_6659_fd93);
    product ^ (product >> 32)
}

/// Hashes values in order.
pub fn of(values: impl IntoIterator<Item = impl Into<u64>>) -> u64 {
    values.into_iter().fold(EMPTY, |hash, value| push(hash, value.into()))
}

/// Hashes a text, character by character.
pub fn text(text: &str) -> u64 {
    of(text.chars())
}
