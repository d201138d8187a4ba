//! Each rule, with its default times.

use std::time::{Duration, Instant};

use qpc_link::{
    Action::*,
    Event::{self, *},
    Link, MAX_HELD, Refusal,
    State::{self, *},
    Timing,
};

use crate::owner::{Owner, Step};

const MOMENT: Duration = Duration::from_millis(1);
const HOUR: u64 = 3600;

impl Owner {
    fn dialling() -> Self {
        let mut owner = Self::new(Timing::DEFAULT);
        assert_eq!(owner.tell_of(Open), HandshakeInitiated);
        owner
    }

    fn established(random: u32) -> Self {
        let mut owner = Self::dialling();
        owner.random = random;
        assert_eq!(owner.tell_of(HandshakeDone), Established);
        owner
    }

    fn tell_of(&mut self, event: Event) -> State {
        self.take(Step::Tell(event))
    }

    /// The state stays as it is for exactly so long, and is then the one returned.
    fn after_exactly(&mut self, seconds: u64) -> State {
        let before = self.link.state();
        assert_eq!(self.take(Step::Wait(Duration::from_secs(seconds) - MOMENT)), before);
        self.take(Step::Wait(MOMENT))
    }

    /// How long the state lasts while the peer answers every heartbeat.
    fn time_to_leave(&mut self, state: State) -> Duration {
        let started = self.now;
        while self.take(Step::WaitForDeadline) == state {
            self.tell_of(Heard);
        }
        self.now - started
    }
}

#[test]
fn a_handshake_from_either_side_fails_after_five_seconds() {
    let mut accepting = Owner::new(Timing::DEFAULT);
    assert_eq!(accepting.tell_of(Incoming), HandshakeReceived);
    for mut owner in [Owner::dialling(), accepting] {
        assert_eq!(owner.after_exactly(5), Failed);
        assert_eq!(owner.actions, [Abandon]);
        assert_eq!(owner.tell_of(HandshakeDone), Failed);
    }
}

#[test]
fn silence_brings_heartbeats_then_degrades_then_suspends() {
    let mut owner = Owner::established(0);
    for state in [Established, Established, Degraded] {
        assert_eq!(owner.after_exactly(30), state);
        assert_eq!(owner.actions, [Heartbeat]);
    }
    assert_eq!(owner.after_exactly(60), Suspended);
    assert_eq!(owner.actions, [HangUp]);
    assert_eq!(owner.take(Step::WaitForDeadline), HandshakeInitiated);
}

#[test]
fn a_link_in_use_sends_no_heartbeat_and_one_answer_ends_degradation() {
    let mut owner = Owner::established(0);
    for _ in 0..10 {
        owner.take(Step::Wait(Duration::from_secs(29)));
        assert_eq!(owner.actions, []);
        owner.tell_of(Heard);
    }
    for _ in 0..2 {
        assert_eq!(owner.after_exactly(90), Degraded);
        assert_eq!(owner.tell_of(Heard), Established);
    }
}

#[test]
fn an_owner_that_was_asleep_asks_the_peer_before_it_gives_up() {
    let mut owner = Owner::established(0);
    assert_eq!(owner.take(Step::Sleep(Duration::from_secs(HOUR))), Established);
    assert_eq!(owner.actions, [Heartbeat]);
}

#[test]
fn keys_rotate_in_the_last_hour_without_a_break() {
    for (random, seconds) in [(0, 23 * HOUR), (u32::MAX, 23 * HOUR + HOUR / 2)] {
        let mut owner = Owner::established(random);
        for _ in 0..2 {
            assert_eq!(owner.time_to_leave(Established), Duration::from_secs(seconds));
            assert_eq!((owner.link.state(), owner.actions.last()), (Rotating, Some(&Dial)));
            assert_eq!(owner.tell_of(HandshakeDone), Established);
            assert_eq!(owner.actions, [Adopt]);
        }
    }
}

#[test]
fn a_rotation_is_tried_again_until_the_keys_expire() {
    let mut owner = Owner::established(0);
    owner.time_to_leave(Established);
    let mut mended = owner.clone();
    assert_eq!(owner.time_to_leave(Rotating), Duration::from_secs(HOUR));
    assert_eq!(owner.link.state(), Failed);

    assert_eq!(mended.tell_of(HandshakeFailed), Rotating);
    mended.take(Step::WaitForDeadline);
    assert_eq!(mended.actions, [Dial]);
    assert_eq!(mended.tell_of(HandshakeDone), Established);
}

#[test]
fn the_peer_may_rotate_but_an_impostor_cannot_end_a_sound_link() {
    let mut owner = Owner::established(0);
    for (outcome, actions) in [(AuthenticationFailed, &[][..]), (HandshakeDone, &[Adopt])] {
        assert_eq!(owner.tell_of(Incoming), Rotating);
        assert_eq!(owner.tell_of(outcome), Established);
        assert_eq!(owner.actions, actions);
    }
}

#[test]
fn backoff_doubles_to_its_cap_and_starts_afresh_only_after_a_connection_that_lasted() {
    for (random, divisor) in [(0, 1), (u32::MAX, 2)] {
        let mut owner = Owner::established(random);
        for millis in [20, 40, 80, 160, 320, 640, 1280, 2560, 4000, 4000] {
            assert_eq!(owner.tell_of(Broken), Failed);
            assert_eq!(owner.time_to_leave(Failed), Duration::from_millis(millis) / divisor);
            owner.tell_of(HandshakeDone);
        }
        owner.take(Step::Wait(Duration::from_secs(4)));
        owner.tell_of(Broken);
        assert_eq!(owner.time_to_leave(Failed), Duration::from_millis(20) / divisor);
    }
}

#[test]
fn failed_authentication_brings_a_minute_of_quarantine_that_nothing_shortens() {
    let mut rotating = Owner::established(0);
    rotating.time_to_leave(Established);
    for mut owner in [Owner::dialling(), rotating] {
        for event in [AuthenticationFailed, Incoming, Close, Open] {
            assert_eq!(owner.tell_of(event), Failed);
        }
        assert_eq!(owner.after_exactly(60), HandshakeInitiated);
    }
}

#[test]
fn an_item_is_overdue_only_once_a_handshake_that_started_after_it_has_failed() {
    let mut owner = Owner::new(Timing::DEFAULT);
    assert_eq!(owner.take(Step::Hold), HandshakeInitiated);
    owner.take(Step::Hold);
    owner.tell_of(HandshakeFailed);
    let overdue = |owner: &Owner| {
        let mut link = owner.link.clone();
        std::iter::from_fn(|| link.take_overdue()).collect::<Vec<_>>()
    };
    assert_eq!(overdue(&owner), [0]);
    assert_eq!(owner.take(Step::WaitForDeadline), HandshakeInitiated);
    owner.tell_of(HandshakeFailed);
    assert_eq!((overdue(&owner), owner.link.deadline()), (vec![0, 1], None));
}

#[test]
fn what_is_held_is_bounded_and_comes_out_in_order() {
    let (mut link, now) = (Link::new(Timing::DEFAULT), Instant::now());
    (0..MAX_HELD).for_each(|item| link.hold(item, now).unwrap());
    assert_eq!(link.hold(MAX_HELD, now), Err((Refusal::Full, MAX_HELD)));
    assert_eq!((link.poll(now, 0), link.release()), (Some(Dial), None));
    link.handle(HandshakeDone, now, 0);
    assert!(std::iter::from_fn(|| link.release()).eq(0..MAX_HELD));
}

#[test]
fn times_that_would_spin_or_overflow_are_refused() {
    let default = Timing::DEFAULT;
    for timing in [
        Timing { heartbeat: Duration::ZERO, ..default },
        Timing { quarantine: Duration::MAX, ..default },
        Timing { rotation_window: default.key_life, ..default },
        Timing { first_backoff: 2 * default.max_backoff, ..default },
    ] {
        assert!(timing.check().is_err(), "{timing:?}");
    }
}
