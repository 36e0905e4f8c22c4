//! Decides whether to keep polling after work runs out.
//!
//! Spinning pays when the peer runs on another CPU and answers soon. When it shares our CPU, or
//! has gone quiet, spinning only delays it. So each spin that ends in sleep doubles the number
//! of chances that are then passed up, and a few in a row that find work clear the record.

use std::time::{Duration, Instant};

use super::Activity;

/// Long enough for a sleeping peer to wake up and answer.
const BUDGET: Duration = Duration::from_micros(150);
/// At worst, one chance to spin in 2^10 is taken.
const MAX_MISSES: u32 = 10;
/// Spins that must find work with no sleep between. A task's own timer can end one or two.
const HITS: u32 = 4;
/// Misses in a row that are put down to bad luck.
const FREE_MISSES: u32 = 2;

#[derive(Debug, Default)]
pub(super) struct Spin {
    is_forbidden: bool,
    /// When the present run of idle turns began.
    idle_since: Option<Instant>,
    worked_since_sleep: bool,
    hits_since_sleep: u32,
    misses: u32,
    chances_to_pass: u32,
}

impl Spin {
    /// `LDOMS_SPIN=off` trades latency for processor time.
    pub(super) fn from_environment() -> Self {
        Self {
            is_forbidden: std::env::var_os("LDOMS_SPIN").is_some_and(|value| value == "off"),
            ..Self::default()
        }
    }

    /// How long a task stays hot after it worked.
    pub(super) fn budget(&self) -> Duration {
        if self.chances_to_pass == 0 && !self.is_forbidden { BUDGET } else { Duration::ZERO }
    }

    /// Learns from a turn, which left tasks `still_hot` or parked them all.
    pub(super) fn record(&mut self, activity: Activity, still_hot: bool, now: Instant) {
        if activity == Activity::Busy {
            self.worked_since_sleep = true;
            // A longer gap means that we lost the CPU, and the peer ran in our place.
            if self.idle_since.take().is_some_and(|since| now - since < BUDGET) {
                self.hits_since_sleep = (self.hits_since_sleep + 1).min(HITS);
            }
        } else if still_hot {
            self.idle_since.get_or_insert(now);
            std::hint::spin_loop();
        } else {
            self.idle_since = None;
            if std::mem::take(&mut self.worked_since_sleep) {
                self.went_to_sleep();
            }
        }
    }

    fn went_to_sleep(&mut self) {
        if std::mem::take(&mut self.hits_since_sleep) == HITS {
            self.misses = 0;
        }
        if self.chances_to_pass > 0 {
            self.chances_to_pass -= 1;
        } else {
            self.misses = (self.misses + 1).min(FREE_MISSES + MAX_MISSES);
            self.chances_to_pass = (1 << self.misses.saturating_sub(FREE_MISSES)) - 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Works once, then goes to sleep with nothing found; says whether it spun.
    fn fruitless_round(spin: &mut Spin, now: Instant) -> bool {
        spin.record(Activity::Busy, true, now);
        let spun = !spin.budget().is_zero();
        spin.record(Activity::Idle, false, now);
        spun
    }

    fn find_work(spin: &mut Spin, now: Instant) {
        spin.record(Activity::Idle, true, now);
        spin.record(Activity::Busy, true, now + BUDGET / 2);
    }

    #[test]
    fn a_timer_that_ends_early_in_each_spin_does_not_keep_spinning_alive() {
        let (mut spin, now) = (Spin::default(), Instant::now());
        let spins = (0..100).filter(|_| {
            find_work(&mut spin, now);
            fruitless_round(&mut spin, now)
        });
        assert!(spins.count() < 10);
    }

    #[test]
    fn spinning_that_never_pays_becomes_rare_and_comes_back_when_it_does() {
        let (mut spin, now) = (Spin::default(), Instant::now());
        let spins = (0..10_240).filter(|_| fruitless_round(&mut spin, now)).count();
        assert!((10..25).contains(&spins), "{spins}");

        while spin.budget().is_zero() {
            fruitless_round(&mut spin, now);
        }
        (0..HITS).for_each(|_| find_work(&mut spin, now));
        assert!((0..3).all(|_| fruitless_round(&mut spin, now)));
    }
}
