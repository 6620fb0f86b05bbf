//! Hints to the processor. A large simulation spends much of its time waiting for memory, and
//! fetches that are asked for early overlap.

const CACHE_LINE: usize = 64;

/// Starts to bring `value` into the cache.
#[inline(always)]
pub(crate) fn prefetch<T: ?Sized>(value: &T) {
    prefetch_start(value, size_of_val(value));
}

/// The same for its first `bytes`.
#[inline(always)]
pub(crate) fn prefetch_start<T: ?Sized>(value: &T, bytes: usize) {
    let start = std::ptr::from_ref(value).cast::<u8>();
    let offsets = (0..bytes).step_by(CACHE_LINE).chain(bytes.checked_sub(1));
    offsets.for_each(|offset| branches::prefetch_read_data::<_, 0>(start.wrapping_add(offset)));
}
