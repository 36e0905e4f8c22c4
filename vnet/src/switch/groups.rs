//! The multicast groups of one port (the VIO specification, 1.1.6.2).

use std::collections::BTreeSet;

use crate::MacAddress;
use crate::wire::Multicast;

/// The most groups that one port may join.
const MAX_GROUPS: usize = 4096;

/// Why a port's request is refused.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub(super) enum Refusal {
    #[error("it counts more addresses than a message holds")]
    Count,
    #[error("{0} is not a multicast address")]
    NotMulticast(MacAddress),
    #[error("the port has joined {0} already")]
    Joined(MacAddress),
    #[error("the port has not joined {0}")]
    NotJoined(MacAddress),
    #[error("the port has joined {MAX_GROUPS} groups, which is the limit")]
    Full,
}

#[derive(Debug, Default)]
pub(super) struct Groups {
    joined: BTreeSet<MacAddress>,
    has_spoken: bool,
}

impl Groups {
    /// Joins or leaves each group in turn. As in Solaris, those before a refused one stay applied.
    pub(super) fn apply(&mut self, request: &Multicast) -> Result<(), Refusal> {
        self.has_spoken = true;
        let mut groups = request.groups().ok_or(Refusal::Count)?;
        if let Some(address) = groups.clone().find(|address| !address.is_group()) {
            return Err(Refusal::NotMulticast(address));
        }
        groups.try_for_each(|group| match request.is_join() {
            true if self.joined.len() == MAX_GROUPS => Err(Refusal::Full),
            true => self.joined.insert(group).then_some(()).ok_or(Refusal::Joined(group)),
            false => self.joined.remove(&group).then_some(()).ok_or(Refusal::NotJoined(group)),
        })
    }

    pub(super) fn contains(&self, group: MacAddress) -> bool {
        self.joined.contains(&group)
    }

    /// Whether the port has sent any request.
    pub(super) fn has_spoken(&self) -> bool {
        self.has_spoken
    }

    pub(super) fn to_vec(&self) -> Vec<MacAddress> {
        self.joined.iter().copied().collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn group(number: usize) -> MacAddress {
        MacAddress::from_word(0x0100_5e00_0000 + number as u64)
    }

    #[test]
    fn a_refusal_keeps_what_came_before_it() {
        let mut groups = Groups::default();
        groups.apply(&Multicast::new(true, &[group(1)])).unwrap();
        let again = Multicast::new(true, &[2, 1, 3].map(group));
        assert_eq!(groups.apply(&again), Err(Refusal::Joined(group(1))));
        assert_eq!(groups.to_vec(), [group(1), group(2)]);
        let absent = Multicast::new(false, &[1, 3].map(group));
        assert_eq!(groups.apply(&absent), Err(Refusal::NotJoined(group(3))));
        assert_eq!(groups.to_vec(), [group(2)]);
    }

    #[test]
    fn the_table_has_a_limit() {
        let mut groups = Groups::default();
        let mut join = |number| groups.apply(&Multicast::new(true, &[group(number)]));
        assert_eq!((0..MAX_GROUPS).try_for_each(&mut join), Ok(()));
        assert_eq!(join(MAX_GROUPS), Err(Refusal::Full));
    }
}
