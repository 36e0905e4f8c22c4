use ldoms_hv::Rights;
use ldoms_ldc::{Channel, Cookie};
use proptest::prelude::*;

use super::*;
use crate::mock::channel_pair;
use crate::wire::{ProcessingState, RingData, RingOptions, RingRegistration};

fn rings(count: u32) -> (ExportedRing, ImportedRing, [Channel; 2]) {
    let mut ends = channel_pair();
    let ours = ExportedRing::new(ends[0].memory_mut(), count, 16).unwrap();
    let theirs =
        ImportedRing::new(&ours.registration(RingOptions::TX), 16, ends[1].memory()).unwrap();
    (ours, theirs, ends)
}

fn request(start: u32, end: Option<u32>) -> RingData {
    RingData { sequence: 1, ident: 1, start, end, state: ProcessingState::NONE }
}

#[test]
fn a_range_wraps_and_must_be_ready_throughout() {
    let (ours, theirs, [_a, b]) = rings(4);
    ours.publish(3, true);
    ours.publish(0, false);
    assert_eq!(ours.descriptor(3).get(0), Ok([2u8, 0x81]));
    let mut walk = Walk::new(request(3, Some(1)), 4).unwrap();
    let steps = [(); 3].map(|()| walk.take(&theirs, b.memory()));
    assert_eq!(steps, [Ok(Some((3, true))), Ok(Some((0, false))), Err(RingError::NotReady(1))]);
    assert_eq!(
        walk.progress_ack(3),
        RingData { state: ProcessingState::ACTIVE, ..request(3, Some(3)) }
    );
    assert_eq!(Walk::new(request(0, Some(4)), 4).unwrap_err(), RingError::Index(4));
}

#[test]
fn an_open_end_stops_at_the_first_gap_or_after_a_lap() {
    let (ours, theirs, [_a, b]) = rings(4);
    let run = |start| {
        let mut walk = Walk::new(request(start, None), 4).unwrap();
        let taken = std::iter::from_fn(|| walk.take(&theirs, b.memory()).unwrap()).count();
        assert_eq!(walk.final_ack().state, ProcessingState::STOPPED);
        (taken, walk.final_ack().start, walk.final_ack().end)
    };
    assert_eq!(run(0), (0, 3, Some(3)));
    (1..3).for_each(|index| ours.publish(index, false));
    assert_eq!(run(1), (2, 1, Some(2)));
    (0..4).for_each(|index| ours.publish(index, false));
    assert_eq!(run(1), (4, 1, Some(0)));
}

#[test]
fn a_ring_in_several_cookies_that_cannot_be_mapped_is_reached_by_copying() {
    let [mut a, b] = channel_pair();
    let parts = [24, 40]
        .map(|len| a.memory_mut().export(len, Rights::COPY_READ | Rights::COPY_WRITE).unwrap());
    let cookies = parts.iter().map(|part| part.cookie()).collect();
    let shape = RingRegistration {
        count: 4,
        descriptor_size: 16,
        options: RingOptions::TX,
        cookies,
        data_area: None,
    };
    let ring = ImportedRing::new(&shape, 16, b.memory()).unwrap();

    parts[0].region().write(16, &[2, 0x80]).unwrap();
    assert_eq!(ring.header(b.memory(), 1), Ok(Header { state: State::READY, wants_ack: true }));
    ring.write(b.memory(), 1, 6, [5, 6, 7, 8]).unwrap();
    ring.set_state(b.memory(), 1, State::DONE).unwrap();
    assert_eq!(parts[0].region().get(16), Ok([4u8, 0x80, 0, 0, 0, 0, 5, 6]));
    assert_eq!(parts[1].region().get(0), Ok([7u8, 8]));
    assert_eq!(ring.read(b.memory(), 1, 9, &mut [0; 8]), Err(RingError::Index(1)));

    for (count, descriptor_size) in
        [(0, 16), (5, 16), (1 << 31, 16), (1, 8), (1, 20), (1, u32::MAX)]
    {
        assert!(
            ImportedRing::new(
                &RingRegistration { count, descriptor_size, ..shape.clone() },
                16,
                b.memory()
            )
            .is_err()
        );
    }
    let unexported = RingRegistration { cookies: vec![Cookie::new(1 << 20, 64)], ..shape };
    assert!(ImportedRing::new(&unexported, 16, b.memory()).unwrap().header(b.memory(), 0).is_err());
}

proptest! {
    /// Publishing, taking, stopping and hearing of the stop, in any order.
    #[test]
    fn no_order_of_events_strands_a_descriptor(steps in prop::collection::vec(0..3u8, 0..200)) {
        let (ours, theirs, [_a, b]) = rings(4);
        let mut producer = Producer::new(ours);
        let (mut walk, mut stop_in_flight, mut published, mut taken) = (None::<Walk>, false, 0, 0);
        for step in steps.into_iter().chain([1, 2].repeat(12)) {
            match (step, &mut walk) {
                (0, _) if producer.next_free().is_some() => {
                    producer.publish(false);
                    published += 1;
                }
                (1, Some(running)) => match running.take(&theirs, b.memory()).unwrap() {
                    Some((index, _)) => {
                        prop_assert_eq!(index, taken % 4);
                        theirs.set_state(b.memory(), index, State::DONE).unwrap();
                        taken += 1;
                    }
                    None => (walk, stop_in_flight) = (None, true),
                },
                (2, _) if std::mem::take(&mut stop_in_flight) => producer.peer_stopped(),
                _ => {}
            }
            if let Some(start) = producer.trigger() {
                prop_assert!(walk.replace(Walk::new(request(start, None), 4).unwrap()).is_none());
            }
        }
        prop_assert_eq!(taken, published);
    }
}
