//! A filter without branches. The processor cannot predict whether a node is in range or busy, and
//! a wrong guess costs more than the work.

/// A list of the items that were wanted.
pub(super) struct BranchlessFilter<T> {
    items: Vec<T>,
    len: usize,
}

impl<T: Copy + Default> BranchlessFilter<T> {
    /// For at most `capacity` items between one [`BranchlessFilter::clear`] and the next.
    pub fn new(capacity: usize) -> Self {
        Self { items: vec![T::default(); capacity], len: 0 }
    }

    #[inline]
    pub fn clear(&mut self) {
        self.len = 0;
    }

    #[inline(always)]
    pub fn extend(&mut self, candidates: impl Iterator<Item = (T, bool)>) -> &[T] {
        let (items, mut len) = (self.items.as_mut_slice(), self.len);
        for (item, wanted) in candidates {
            items[len] = item;
            len += usize::from(wanted);
        }
        self.len = len;
        &items[..len]
    }

    /// Starts afresh.
    #[inline(always)]
    pub fn refill(&mut self, candidates: impl Iterator<Item = (T, bool)>) -> &[T] {
        self.clear();
        self.extend(candidates)
    }

    /// The items that are wanted, and the `others`.
    #[inline(always)]
    pub fn split<'a>(
        &'a mut self,
        others: &'a mut Self,
        candidates: &[T],
        is_wanted: impl Fn(T) -> bool,
    ) -> (&'a [T], &'a [T]) {
        let (rest, mut len) = (others.items.as_mut_slice(), 0);
        let kept = self.refill(candidates.iter().map(|&item| {
            let wanted = is_wanted(item);
            rest[len] = item;
            len += usize::from(!wanted);
            (item, wanted)
        }));
        others.len = len;
        (kept, others.kept())
    }

    #[inline]
    pub fn kept(&self) -> &[T] {
        &self.items[..self.len]
    }
}
