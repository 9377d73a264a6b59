//! A sum over the recent past.

use crate::runtime::time::Time;
use std::{collections::VecDeque, time::Duration};

/// Amounts closer together than this fraction of the window share a slot, which bounds the memory.
const SLOTS: u32 = 100;

#[derive(Debug, Default)]
pub(super) struct Window {
    /// When a slot began, and its sum.
    slots: VecDeque<(Time, usize)>,
    total: usize,
}

impl Window {
    /// Adds `amount` and returns the sum over the last `length` of time.
    pub(super) fn add(&mut self, amount: usize, now: Time, length: Duration) -> usize {
        while let Some((_, expired)) = self.slots.pop_front_if(|(began, _)| *began + length <= now)
        {
            self.total = self.total.saturating_sub(expired);
        }
        match self.slots.back_mut() {
            Some((began, sum)) if now <= *began + length / SLOTS => {
                *sum = sum.saturating_add(amount)
            }
            _ => self.slots.push_back((now, amount)),
        }
        self.total = self.total.saturating_add(amount);
        self.total
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LENGTH: Duration = Duration::from_secs(10);

    #[test]
    fn an_amount_counts_for_exactly_the_windows_length() {
        let mut window = Window::default();
        let sums = [(1, 0), (10, 9_999), (100, 10_000), (1_000, 30_000)]
            .map(|(amount, ms)| window.add(amount, Duration::from_millis(ms).into(), LENGTH));
        assert_eq!(sums, [1, 11, 110, 1_000]);
    }

    #[test]
    fn its_memory_is_bounded_however_often_it_is_added_to() {
        let mut window = Window::default();
        for micros in (0..20_000_000).step_by(100) {
            window.add(1, Duration::from_micros(micros).into(), LENGTH);
        }
        assert!(window.slots.len() as u32 <= SLOTS);
    }
}
