use std::cmp::Ordering;

/// Sequence numbers that wrap (RFC 1982). Of two numbers half the space apart, neither is newer.
pub(crate) trait Sequence: Copy + Eq {
    /// How far ahead of `other` this number is; negative if it is behind.
    fn ahead_of(self, other: Self) -> i32;

    fn is_newer_than(self, other: Self) -> bool {
        self.ahead_of(other) > 0
    }

    /// Not a total order, so never a sort key.
    fn compare_age(self, other: Self) -> Ordering {
        self.ahead_of(other).cmp(&0)
    }
}

macro_rules! wrapping {
    ($($unsigned:ty => $signed:ty),*) => {$(
        impl Sequence for $unsigned {
            #[inline]
            fn ahead_of(self, other: Self) -> i32 {
                i32::from(self.wrapping_sub(other) as $signed)
            }
        }
    )*};
}

wrapping!(u8 => i8, u16 => i16, u32 => i32);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn order_survives_the_wrap() {
        assert!(1u16.is_newer_than(u16::MAX));
        assert_eq!(1u32.ahead_of(u32::MAX), 2);
        assert!(!7u8.is_newer_than(7));
        assert!(!0u8.is_newer_than(128) && !128u8.is_newer_than(0));
    }
}
