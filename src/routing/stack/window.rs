/// Which of the latest `64 * WORDS` numbers of a wrapping counter have been seen.
#[derive(Clone, Debug)]
pub(crate) struct Window<const WORDS: usize> {
    highest: u32,
    /// A ring: number `n` is bit `n % SPAN`.
    seen: [u64; WORDS],
}

impl<const WORDS: usize> Window<WORDS> {
    const SPAN: u32 = {
        assert!(WORDS.is_power_of_two(), "the ring must divide the counter's range");
        64 * WORDS as u32
    };

    /// A window in which only `first` has been seen.
    pub fn starting_at(first: u32) -> Self {
        let mut window = Self { highest: first, seen: [0; WORDS] };
        window.set(first, true);
        window
    }

    /// A window in which `last` and everything before it count as seen.
    pub fn after(last: u32) -> Self {
        Self { highest: last, seen: [u64::MAX; WORDS] }
    }

    /// Records `number`. False if it was seen before, or is too old to tell.
    pub fn admit(&mut self, number: u32) -> bool {
        let ahead = number.wrapping_sub(self.highest) as i32;
        if ahead > 0 {
            for step in 1..=ahead.unsigned_abs().min(Self::SPAN) {
                self.set(self.highest.wrapping_add(step), false);
            }
            self.highest = number;
        } else if ahead.unsigned_abs() >= Self::SPAN || self.is_set(number) {
            return false;
        }
        self.set(number, true);
        true
    }

    /// Whether `number` is so far off that its sender must have started counting afresh.
    pub fn is_unrelated(&self, number: u32) -> bool {
        (number.wrapping_sub(self.highest) as i32).unsigned_abs() > 1 << 20
    }

    fn is_set(&self, number: u32) -> bool {
        self.seen[(number % Self::SPAN / 64) as usize] >> (number % 64) & 1 == 1
    }

    fn set(&mut self, number: u32, seen: bool) {
        let word = &mut self.seen[(number % Self::SPAN / 64) as usize];
        *word = *word & !(1 << (number % 64)) | u64::from(seen) << (number % 64);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_number_passes_once_in_any_order_across_the_wrap() {
        let mut window = Window::<1>::starting_at(u32::MAX - 1);
        let verdicts =
            [2, 0, u32::MAX, 0, 2, u32::MAX - 1, 100, 37, 36].map(|number| window.admit(number));
        assert_eq!(verdicts, [true, true, true, false, false, false, true, true, false]);
    }
}
