//! Finding groups, and changing them.
//!
//! A change needs the server, and returns once that has stored it. After any error but
//! [`Error::Undecided`], nothing has changed.

use qpc_identity::Address;

use super::Client;
use crate::{
    Conversation, Error, Group, GroupId, Member, Result, device::Intent, mls::Settings, random,
};

/// The fewest digits of an id that stand for it.
const SHORTEST_ID: usize = 8;

impl Client {
    /// Creates a group of this account, as its admin, and `names`.
    pub async fn create_group(&self, name: &str, names: &[impl AsRef<str>]) -> Result<Group> {
        let (id, settings) = (GroupId(random::choice()), Settings::new(name)?);
        let name = Some(settings.name.clone());
        self.change_group(id, Intent::Create(settings, self.resolve_all(names)?)).await?;
        Ok(Group { id, name, is_member: true })
    }

    /// Only an admin may. They read what is sent from now on.
    pub async fn add_members(&self, group: GroupId, names: &[impl AsRef<str>]) -> Result<()> {
        self.change_group(group, Intent::Add(self.resolve_all(names)?)).await
    }

    /// Only an admin may.
    pub async fn remove_members(&self, group: GroupId, names: &[impl AsRef<str>]) -> Result<()> {
        self.change_group(group, Intent::Remove(self.resolve_all(names)?)).await
    }

    /// Makes members admins. Only an admin may.
    pub async fn promote(&self, group: GroupId, names: &[impl AsRef<str>]) -> Result<()> {
        self.change_group(group, Intent::Promote(self.resolve_all(names)?)).await
    }

    /// Makes admins plain members. Only an admin may, and one must remain.
    pub async fn demote(&self, group: GroupId, names: &[impl AsRef<str>]) -> Result<()> {
        self.change_group(group, Intent::Demote(self.resolve_all(names)?)).await
    }

    /// Only an admin may.
    pub async fn rename_group(&self, group: GroupId, name: &str) -> Result<()> {
        self.change_group(group, Intent::Rename(Settings::new(name)?)).await
    }

    /// Takes all of this account's devices out. If it is the last admin, the member whose address
    /// sorts first becomes one.
    pub async fn leave_group(&self, group: GroupId) -> Result<()> {
        self.change_group(group, Intent::Leave).await
    }

    /// Leaves, and deletes from this device all that came from the group, read or not. After
    /// [`Error::Unfinished`], the next sync does the leaving.
    pub async fn decline_group(&self, group: GroupId) -> Result<()> {
        self.with_alone(move |device| device.decline(group)).await?;
        let conversation = Conversation::Group(group);
        let left = async {
            self.sync_for_sending(&conversation).await?;
            self.flush(&conversation, true).await
        };
        let done = "the group is hidden, and this account has yet to leave it".into();
        left.await.map_err(|cause| Error::Unfinished { done, cause: cause.into() })
    }

    /// Every group that this device has been in, by name, as of the last sync.
    pub async fn groups(&self) -> Result<Vec<Group>> {
        self.with(|device| device.groups()).await
    }

    /// By address, as of the last sync.
    pub async fn members(&self, group: GroupId) -> Result<Vec<Member>> {
        self.with(move |device| device.members(group)).await
    }

    /// The group with this id, or its first 8 digits or more, or else with this name. It catches up
    /// first if it can, so that a second group of the name does not go unnoticed.
    pub async fn find_group(&self, name_or_id: &str) -> Result<Group> {
        let synced = match pick(self.groups().await?, name_or_id) {
            Ok(group) if group.is_member => {
                self.sync_for_sending(&Conversation::Group(group.id)).await
            }
            _ => self.sync().await,
        };
        match (synced, pick(self.groups().await?, name_or_id)) {
            (Err(error), Ok(_)) if !error.is_transient() => Err(error),
            (Err(error), Err(Error::NoSuchGroup(_))) => Err(error),
            (_, found) => found,
        }
    }

    async fn change_group(&self, id: GroupId, intent: Intent) -> Result<()> {
        let conversation = Conversation::Group(id);
        self.sync_within(Some(&conversation), true).await?;
        if !matches!(intent, Intent::Create(..)) {
            let intent = intent.clone();
            self.with(move |device| device.check_intent(id, &intent)).await?;
        }
        self.carry_out(id, intent).await?;
        // The change is made whatever comes of this, and the next sync tries again.
        let _ = self.write_list().await;
        Ok(())
    }

    fn resolve_all(&self, names: &[impl AsRef<str>]) -> Result<Vec<Address>> {
        names.iter().map(|name| self.resolve(name.as_ref())).collect()
    }
}

/// A whole id wins, so that no group can take another's place by its name.
fn pick(mut groups: Vec<Group>, text: &str) -> Result<Group> {
    let (name, digits) = (Settings::canonical_name(text)?, text.trim().to_ascii_lowercase());
    if let Some(index) = groups.iter().position(|group| group.id.to_string() == digits) {
        return Ok(groups.swap_remove(index));
    }
    groups.retain(|group| {
        group.name.as_ref() == Some(&name)
            || digits.len() >= SHORTEST_ID && group.id.to_string().starts_with(&digits)
    });
    if groups.iter().any(|group| group.is_member) {
        groups.retain(|group| group.is_member);
    }
    if groups.len() > 1 {
        let ids: Vec<_> = groups.iter().map(|group| group.id.to_string()).collect();
        return Err(Error::Input(format!(
            "several groups are called {name}; give one's id: {}",
            ids.join(", ")
        )));
    }
    groups.pop().ok_or(Error::NoSuchGroup(name))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_finds_one_group_or_none_and_never_takes_an_ids_place() {
        let group = |byte, name: &str, is_member| Group {
            id: GroupId([byte; 16]),
            name: Some(name.into()),
            is_member,
        };
        let groups = vec![
            group(1, "team", true),
            group(2, "team", true),
            group(3, &"01".repeat(16), true),
            group(4, "old", false),
            group(5, "club", false),
            group(6, "club", true),
            group(7, "06060606", true),
        ];
        let found = |text: &str| pick(groups.clone(), text).map(|group| group.id.0[0]);
        for (text, byte) in [(&"01".repeat(16)[..], 1), ("02020202", 2), (" old ", 4), ("club", 6)]
        {
            assert_eq!(found(text).unwrap(), byte, "{text}");
        }
        for clash in ["team", "06060606"] {
            assert!(matches!(found(clash), Err(Error::Input(text)) if text.contains("several")));
        }
        assert!(matches!(found("0202"), Err(Error::NoSuchGroup(_))));
    }
}
