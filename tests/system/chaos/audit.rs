//! Checks the promises *durable* and *once* against what the devices of a conversation printed.

use std::collections::{HashMap, HashSet};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Message {
    pub(super) id: String,
    pub(super) sender: usize,
    /// Its place among the sender's lines.
    pub(super) number: u64,
}

/// One device's side of the conversation.
pub(super) struct Witness {
    pub(super) sender: usize,
    /// What its `send` reported as stored or as in the outbox.
    pub(super) accepted: Vec<Message>,
    pub(super) history: Vec<Message>,
    /// What each of its `recv` processes showed, of any conversation. All but the last were killed.
    pub(super) runs: Vec<Vec<Message>>,
}

pub(super) fn check(witnesses: &[Witness]) -> Result<(), String> {
    let log = &witnesses[0].history;
    let mut latest = HashMap::new();
    for message in log {
        if latest.insert(message.sender, message.number) >= Some(message.number) {
            return Err(format!("doubled or out of its sender's order: {message:?}"));
        }
    }
    let stored: HashSet<_> = log.iter().collect();
    for witness in witnesses {
        let device = witness.sender;
        if let Some(message) = witness.accepted.iter().find(|message| !stored.contains(message)) {
            return Err(format!("lost: {message:?}"));
        }
        if witness.history != *log {
            let place = log.iter().zip(&witness.history).take_while(|(a, b)| a == b).count();
            return Err(format!("the history of {device} differs from entry {place} on"));
        }
        let expected: Vec<_> = log.iter().filter(|message| message.sender != device).collect();
        let is_here = |message: &&Message| latest.contains_key(&message.sender);
        let runs = witness.runs.iter().map(|run| run.iter().filter(is_here).collect());
        check_shown(runs, &expected).map_err(|flaw| format!("`recv` on {device} {flaw}"))?;
    }
    Ok(())
}

/// A `recv` that is killed between showing events and marking them shows them again. So a run may
/// start before the end of the last, but never after it.
fn check_shown<'a>(
    runs: impl Iterator<Item = Vec<&'a Message>>,
    expected: &[&Message],
) -> Result<(), String> {
    let mut reached = 0;
    for run in runs.filter(|run| !run.is_empty()) {
        let start = expected[..reached].iter().position(|&earlier| earlier == run[0]);
        for (place, shown) in (start.unwrap_or(reached)..).zip(run) {
            if expected.get(place) != Some(&shown) {
                return Err(format!("showed {shown:?} in place of {:?}", expected.get(place)));
            }
            reached = reached.max(place + 1);
        }
    }
    expected.get(reached).map_or(Ok(()), |missing| Err(format!("never showed {missing:?}")))
}

#[test]
fn the_audit_finds_each_way_to_break_a_promise() {
    let line = |sender, number| Message { id: format!("{sender}/{number}"), sender, number };
    let verdict = |spoil: fn(&mut [Witness; 2])| {
        let mut witnesses = [0, 1].map(|sender| Witness {
            sender,
            accepted: (0..3).map(|number| line(sender, number)).collect(),
            history: (0..3).flat_map(|number| [line(0, number), line(1, number)]).collect(),
            runs: [[0, 1], [1, 2]].map(|run| run.map(|n| line(1 - sender, n)).into()).into(),
        });
        spoil(&mut witnesses);
        check(&witnesses)
    };
    let finds = |flaw: &str, spoil| assert!(verdict(spoil).unwrap_err().contains(flaw), "{flaw}");

    assert_eq!(verdict(|_| {}), Ok(()));
    finds("lost", |[one, _]| drop(one.history.remove(2)));
    finds("doubled", |[one, _]| one.history.push(one.history[5].clone()));
    finds("out of its sender's order", |[one, _]| one.history.swap(0, 2));
    finds("differs from entry 2", |[_, other]| other.history.swap(2, 3));
    finds("in place of", |[one, _]| one.runs[0].reverse());
    finds("in place of", |[one, _]| one.runs = vec![one.runs.concat()]);
    finds("in place of", |[one, _]| drop(one.runs.remove(0)));
    finds("never showed", |[one, _]| drop(one.runs[1].pop()));
}
