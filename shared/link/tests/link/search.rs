//! Every short run and many long ones, under the owner's checks.

use std::{collections::HashSet, time::Duration};

use proptest::{collection::vec, prelude::*, sample::select};
use qpc_link::{Event, State, Timing};

use crate::owner::{Owner, Step, TRANSITIONS};

const EVENTS: [Event; 8] = [
    Event::Open,
    Event::Incoming,
    Event::HandshakeDone,
    Event::HandshakeFailed,
    Event::AuthenticationFailed,
    Event::Heard,
    Event::Broken,
    Event::Close,
];

const SECOND: Duration = Duration::from_secs(1);

fn explore(owner: &Owner, steps: &[Step], depth: usize, seen: &mut HashSet<(State, State)>) {
    for &step in steps {
        let mut owner = owner.clone();
        owner.take(step);
        seen.extend(&owner.transitions);
        if depth > 1 {
            explore(&owner, steps, depth - 1, seen);
        }
    }
}

#[test]
fn every_run_of_five_steps_keeps_the_rules_and_together_they_make_every_transition() {
    let timing = Timing::DEFAULT;
    let others = [
        Step::Hold,
        Step::Release,
        Step::WaitForDeadline,
        Step::Wait(3 * timing.heartbeat),
        Step::Sleep(timing.key_life - timing.rotation_window / 2),
    ];
    let steps: Vec<_> = EVENTS.map(Step::Tell).into_iter().chain(others).collect();
    let mut seen = HashSet::new();
    explore(&Owner::new(timing), &steps, 5, &mut seen);
    assert_eq!(seen, TRANSITIONS.into());
}

/// Times so close to each other that deadlines fall in every order, and together.
fn timing() -> impl Strategy<Value = Timing> {
    proptest::array::uniform8(1..8u32).prop_map(|seconds| {
        let [handshake, heartbeat, degraded, life, rotation_window, first, more, quarantine] =
            seconds.map(|seconds| seconds * SECOND);
        Timing {
            handshake,
            heartbeat,
            degraded,
            key_life: 3 * life + rotation_window,
            rotation_window,
            first_backoff: first,
            max_backoff: first + more,
            quarantine,
        }
    })
}

fn steps() -> impl Strategy<Value = Vec<(Step, u32)>> {
    let time = || (0..12u32).prop_map(|seconds| seconds * SECOND);
    let step = prop_oneof![
        4 => select(&EVENTS[..]).prop_map(Step::Tell),
        3 => select(&[Event::HandshakeDone, Event::Heard][..]).prop_map(Step::Tell),
        3 => select(&[Step::Hold, Step::Release, Step::TakeOverdue][..]),
        3 => Just(Step::WaitForDeadline),
        1 => time().prop_map(Step::Wait),
        1 => time().prop_map(Step::Sleep),
    ];
    vec((step, prop_oneof![Just(0), Just(u32::MAX), any::<u32>()]), 0..200)
}

proptest! {
    #[test]
    fn any_run_keeps_the_rules_and_a_peer_that_then_answers_gets_the_link_back(
        timing in timing(),
        steps in steps(),
    ) {
        let mut owner = Owner::new(timing);
        for (step, random) in steps {
            owner.random = random;
            owner.take(step);
        }
        let limit = owner.now + timing.max_backoff.max(timing.quarantine);
        owner.take(Step::Tell(Event::Open));
        owner.take(Step::Tell(Event::Heard));
        if matches!(owner.link.state(), State::Failed | State::Suspended) {
            owner.take(Step::WaitForDeadline);
        }
        prop_assert!(owner.take(Step::Tell(Event::HandshakeDone)).is_up());
        prop_assert!(owner.now <= limit);
    }
}
