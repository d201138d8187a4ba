//! An owner that does as the link says, and checks after every step what must always hold.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use qpc_link::{Action, Event, Link, Refusal, State, State::*, Timing};

/// Every change of state, but for those to `Idle`, which only `Close` makes.
pub(crate) const TRANSITIONS: [(State, State); 18] = [
    (Idle, HandshakeInitiated),
    (Idle, HandshakeReceived),
    (HandshakeInitiated, Established),
    (HandshakeInitiated, Failed),
    (HandshakeReceived, Established),
    (HandshakeReceived, Failed),
    (Established, Degraded),
    (Established, Rotating),
    (Established, Failed),
    (Degraded, Established),
    (Degraded, Suspended),
    (Degraded, Failed),
    (Rotating, Established),
    (Rotating, Failed),
    (Suspended, HandshakeInitiated),
    (Suspended, HandshakeReceived),
    (Failed, HandshakeInitiated),
    (Failed, HandshakeReceived),
];

#[derive(Clone, Copy, Debug)]
pub(crate) enum Step {
    Tell(Event),
    Hold,
    Release,
    TakeOverdue,
    /// Time passes, and every deadline on the way is met.
    Wait(Duration),
    WaitForDeadline,
    /// Time passes while the owner is asleep.
    Sleep(Duration),
}

#[derive(Clone)]
pub(crate) struct Owner {
    pub(crate) link: Link<u32>,
    pub(crate) now: Instant,
    pub(crate) random: u32,
    /// What the last step led to.
    pub(crate) actions: Vec<Action>,
    pub(crate) transitions: Vec<(State, State)>,
    timing: Timing,
    stays_open: bool,
    /// When it started, and whether we started it.
    handshake: Option<(Instant, bool)>,
    connected: Option<Instant>,
    lost: Option<Instant>,
    quarantined_until: Option<Instant>,
    held: VecDeque<u32>,
    numbers: std::ops::RangeFrom<u32>,
}

impl Owner {
    pub(crate) fn new(timing: Timing) -> Self {
        Self {
            link: Link::new(timing),
            now: Instant::now(),
            random: 0,
            actions: Vec::new(),
            transitions: Vec::new(),
            timing,
            stays_open: false,
            handshake: None,
            connected: None,
            lost: None,
            quarantined_until: None,
            held: VecDeque::new(),
            numbers: 0..,
        }
    }

    pub(crate) fn take(&mut self, step: Step) -> State {
        self.actions.clear();
        self.transitions.clear();
        match step {
            Step::Tell(event) => self.tell(event),
            Step::Hold => {
                let item = self.numbers.next().unwrap();
                let outcome = self.link.hold(item, self.now);
                assert_eq!(
                    outcome.err(),
                    self.is_quarantined().then_some((Refusal::Quarantined, item))
                );
                self.held.extend(outcome.ok().map(|()| item));
            }
            Step::Release => {
                let expected = self.link.state().is_up().then(|| self.held.pop_front()).flatten();
                assert_eq!(self.link.release(), expected);
            }
            Step::TakeOverdue => {
                if let Some(item) = self.link.take_overdue() {
                    assert!(self.connected.is_none());
                    assert_eq!(Some(item), self.held.pop_front());
                }
            }
            Step::Wait(time) => {
                let end = self.now + time;
                while let Some(deadline) = self.link.deadline().filter(|&deadline| deadline < end) {
                    self.now = deadline;
                    assert!(self.poll(), "nothing was due at the deadline");
                }
                self.now = end;
            }
            Step::WaitForDeadline => self.now = self.link.deadline().unwrap_or(self.now),
            Step::Sleep(time) => self.now += time,
        }
        self.poll();
        self.link.state()
    }

    fn tell(&mut self, event: Event) {
        let handshake = self.handshake;
        match event {
            Event::Open | Event::Close => self.stays_open = event == Event::Open,
            Event::HandshakeFailed | Event::AuthenticationFailed => self.handshake = None,
            _ => {}
        }
        if event == Event::AuthenticationFailed
            && handshake.is_some_and(|(_, is_ours)| is_ours || self.connected.is_none())
        {
            self.quarantined_until = Some(self.now + self.timing.quarantine);
        }
        let before = self.link.state();
        let action = self.link.handle(event, self.now, self.random);
        if event == Event::Close {
            assert_eq!(self.link.state(), if self.is_quarantined() { Failed } else { Idle });
            self.lost = None;
        }
        self.obey(if event == Event::Close { self.link.state() } else { before }, action);
        if event == Event::Broken {
            assert!(self.connected.is_none());
        }
    }

    /// Says whether anything was due.
    fn poll(&mut self) -> bool {
        let done = self.actions.len();
        loop {
            let before = self.link.state();
            let action = self.link.poll(self.now, self.random);
            self.obey(before, action);
            if action.is_none() {
                self.check_at_rest();
                return self.actions.len() > done;
            }
            assert!(self.actions.len() < done + 5, "polling does not end: {:?}", self.actions);
        }
    }

    fn obey(&mut self, before: State, action: Option<Action>) {
        let (Timing { key_life, rotation_window, first_backoff, .. }, now) =
            (self.timing, self.now);
        match action {
            Some(start @ (Action::Dial | Action::Accept)) => {
                assert!(self.handshake.is_none() && !self.is_quarantined());
                if start == Action::Dial {
                    assert!(self.stays_open || !self.held.is_empty() || self.connected.is_some());
                    assert!(self.connected.is_none_or(|at| now - at >= key_life - rotation_window));
                    assert!(self.lost.is_none_or(
                        |at| now - at >= (first_backoff / 2).min(self.timing.quarantine)
                    ));
                }
                (self.handshake, self.lost) = (Some((now, start == Action::Dial)), None);
            }
            Some(Action::Adopt) => {
                self.connected = Some(self.handshake.take().map(|_| now).unwrap())
            }
            Some(Action::Abandon) => {
                assert!(now - self.handshake.take().unwrap().0 >= self.timing.handshake);
            }
            Some(Action::Heartbeat) => assert!(self.connected.is_some()),
            Some(Action::HangUp) => {
                assert!(self.connected.take().is_some() | self.handshake.take().is_some());
            }
            None => {}
        }
        self.actions.extend(action);

        let after = self.link.state();
        if after != before {
            assert!(TRANSITIONS.contains(&(before, after)), "{before:?} to {after:?}");
            self.transitions.push((before, after));
            self.lost = matches!(after, Failed | Suspended).then_some(now);
        }
        assert_eq!(self.connected.is_some(), matches!(after, Established | Degraded | Rotating));
        match self.handshake {
            Some((_, true)) => assert!(matches!(after, HandshakeInitiated | Rotating)),
            Some((_, false)) => assert!(matches!(after, HandshakeReceived | Rotating)),
            None => assert!(!matches!(after, HandshakeInitiated | HandshakeReceived)),
        }
    }

    /// Nothing is late, and nothing can become so without a deadline coming first.
    fn check_at_rest(&self) {
        let Timing { handshake, heartbeat, key_life, max_backoff, .. } = self.timing;
        let deadline = self.link.deadline();
        assert!(deadline.is_none_or(|deadline| deadline > self.now));
        let is_due_by = |limit: Instant| deadline.is_some_and(|deadline| deadline <= limit);
        assert!(self.handshake.is_none_or(|(started, _)| is_due_by(started + handshake)));
        assert!(
            self.connected.is_none_or(|at| is_due_by((at + key_life).min(self.now + heartbeat)))
        );
        if self.stays_open && self.connected.is_none() && self.handshake.is_none() {
            let quarantine = self.quarantined_until.filter(|_| self.is_quarantined());
            assert!(is_due_by(quarantine.unwrap_or(self.now + max_backoff)));
        }
    }

    fn is_quarantined(&self) -> bool {
        self.quarantined_until.is_some_and(|until| self.now < until)
    }
}
