//! The events of `recv` and `history`.

use indicatif::HumanBytes;
use qpc_sdk::{Address, Client, Conversation, Event, Group, GroupChange, GroupId, Message};
use serde_json::json;

use super::{Item, escape, group_label};
use crate::failure::Result;

/// What events are shown with: this account's address, and its groups' names.
pub(crate) struct Names<'a> {
    me: &'a Address,
    groups: Vec<Group>,
}

impl<'a> Names<'a> {
    pub(crate) async fn all(client: &'a Client) -> Result<Self> {
        Ok(Self { me: client.address(), groups: client.groups().await? })
    }

    pub(crate) async fn for_events(client: &'a Client, events: &[Event]) -> Result<Self> {
        if events.iter().any(|event| event.group().is_some()) {
            return Self::all(client).await;
        }
        Ok(Self { me: client.address(), groups: Vec::new() })
    }

    pub(crate) fn event(&self, event: &Event) -> Item {
        let mut item = match event {
            Event::Message(message) => self.message(message),
            Event::Undelivered { message, reason } => {
                let Item { mut json, text } = self.message(message);
                (json["type"], json["reason"]) = (json!("undelivered"), json!(reason));
                Item { json, text: format!("not delivered ({}): {text}", escape(reason)) }
            }
            Event::Gap { conversation, reason } => {
                let place = match conversation.group() {
                    Some(id) => format!("in {}", self.label(id)),
                    None => format!("with {}", peer(conversation).unwrap_or_default()),
                };
                Item {
                    json: json!({"type": "gap", "with": peer(conversation), "group": null, "reason": reason}),
                    text: format!("gap: messages {place} are missing here: {}", escape(reason)),
                }
            }
            Event::Group { group, by, change } => self.change(*group, by.as_ref(), change),
            Event::Warning { text } => warning(text),
            Event::Account { address, change } => Item::account_change(address, self.me, change),
            Event::Alarm(alarm) => Item::alarm(alarm),
            Event::Restored { domain, at } => {
                let at = humantime::format_rfc3339_seconds((*at).into()).to_string();
                let text = format!(
                    "{domain} was restored from a backup at {at}; messages that it lost arrive as their senders come back. \
                     Passwords and recovery keys there are as of that backup. If its operator has announced no restore, ask them"
                );
                Item {
                    json: json!({"type": "restored", "domain": domain.as_str(), "at": at, "text": text}),
                    text: format!("notice: {text}"),
                }
            }
            _ => warning("there is an event that this release cannot show"),
        };
        if let Some(id) = event.group() {
            let name = self.group(id).and_then(|group| group.name.clone());
            item.json["group"] = name.unwrap_or_else(|| id.to_string()).into();
            item.json["group_id"] = id.to_string().into();
        }
        item
    }

    fn message(&self, message: &Message) -> Item {
        let Message { id, from, text, conversation, .. } = message;
        let to =
            peer(conversation).map(|peer| if from == self.me { peer } else { self.me.as_str() });
        // The sender comes first, so that no group's name can pose as one.
        let route = match (conversation.group(), to) {
            (Some(group), _) => format!("{from} in {}", self.label(group)),
            (_, Some(to)) if from == self.me => format!("{from} to {to}"),
            _ => from.to_string(),
        };
        let flag = if message.from_revoked_device { " (from a revoked device)" } else { "" };
        let sent_at = message.sent_at.into();
        let file = message.attachment.as_ref();
        // Before the colon, so that no text can pose as a file, and quoted, so that no name can end it.
        let with_file = file.map_or_else(String::new, |file| {
            let name = escape(&file.name.replace('\\', r"\\")).replace('"', "\\\"");
            format!(" sent the file \"{name}\" ({}, id {id})", HumanBytes(file.size))
        });
        let colon = if text.is_empty() && file.is_some() { "" } else { ": " };
        let mut item = Item {
            text: format!(
                "{} {route}{flag}{with_file}{colon}{}",
                humantime::format_rfc3339_seconds(sent_at),
                escape(text)
            ),
            json: json!({
                "type": "message",
                "id": id.to_string(),
                "from": from.as_str(),
                "to": to,
                "group": null,
                "text": text,
                "sent_at": humantime::format_rfc3339_millis(sent_at).to_string(),
                "reply_to": null,
                "attachment": file.map(|file| json!({"name": file.name, "size": file.size})),
            }),
        };
        if message.from_revoked_device {
            item.json["from_revoked_device"] = true.into();
        }
        item
    }

    fn change(&self, group: GroupId, by: Option<&Address>, change: &GroupChange) -> Item {
        let (kind, people) = match change {
            GroupChange::Added(people) => ("added", people),
            GroupChange::Removed(people) => ("removed", people),
            GroupChange::Left(people) => ("left", people),
            GroupChange::Promoted(people) => ("promoted", people),
            GroupChange::Demoted(people) => ("demoted", people),
            GroupChange::Renamed(name) => {
                return Item {
                    json: json!({"type": "renamed", "group": null, "by": by.map(Address::as_str), "name": name}),
                    text: format!("group renamed{}: {}", by_whom(by), self.label(group)),
                };
            }
            _ => return warning("there is a change to a group that this release cannot show"),
        };
        let people: Vec<_> = people.iter().map(Address::as_str).collect();
        let by_whom = by_whom(by.filter(|_| kind != "left"));
        Item {
            text: format!("{} {kind}{by_whom}: {}", people.join(", "), self.label(group)),
            json: json!({"type": "membership", "group": null, "by": by.map(Address::as_str), "change": kind, "members": people}),
        }
    }

    fn group(&self, id: GroupId) -> Option<&Group> {
        self.groups.iter().find(|group| group.id == id)
    }

    /// With the start of its id, where another group has the same name.
    fn label(&self, id: GroupId) -> String {
        let Some(group) = self.group(id) else { return format!("[{id}]") };
        let clashes = self.groups.iter().any(|other| other.id != id && other.name == group.name);
        let digits = if clashes { format!(" {:.8}", id.to_string()) } else { String::new() };
        format!("[{}]{digits}", group_label(group))
    }
}

fn warning(text: &str) -> Item {
    Item {
        json: json!({"type": "warning", "text": text}),
        text: format!("warning: {}", escape(text)),
    }
}

fn by_whom(by: Option<&Address>) -> String {
    by.map(|by| format!(" by {by}")).unwrap_or_default()
}

fn peer(conversation: &Conversation) -> Option<&str> {
    if let Conversation::Direct(address) = conversation { Some(address.as_str()) } else { None }
}
