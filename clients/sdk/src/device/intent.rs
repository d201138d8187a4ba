//! What a user asks of a group, and whether the group's rules allow it.

use std::collections::BTreeSet;

use qpc_identity::Address;

use crate::{
    Error, Result,
    mls::{GroupState, MAX_ADMINS, Settings},
};

#[derive(Clone, Debug)]
pub(crate) enum Intent {
    Create(Settings, Vec<Address>),
    Add(Vec<Address>),
    Remove(Vec<Address>),
    Leave,
    Rename(Settings),
    Promote(Vec<Address>),
    Demote(Vec<Address>),
}

/// What a charter would say.
#[derive(Clone, Default, PartialEq, Eq)]
pub(super) struct Terms {
    pub(super) members: BTreeSet<Address>,
    pub(super) admins: BTreeSet<Address>,
    /// `None` keeps the settings.
    pub(super) settings: Option<Settings>,
}

impl Terms {
    pub(super) fn of(state: &GroupState) -> Self {
        Self {
            members: state.members().cloned().collect(),
            admins: state.members().filter(|address| state.is_admin(address)).cloned().collect(),
            settings: None,
        }
    }
}

impl Intent {
    /// A name that is no member's is most likely mistyped, and must not pass for a change made.
    pub(super) fn check_names(&self, terms: &Terms) -> Result<()> {
        let (Self::Remove(named) | Self::Promote(named) | Self::Demote(named)) = self else {
            return Ok(());
        };
        named.iter().find(|address| !terms.members.contains(address)).map_or(Ok(()), |address| {
            Err(Error::NotAllowed(format!("{address} is not in the group; list its members")))
        })
    }

    /// The terms that `me` asks for, or `None` if they hold already.
    pub(super) fn apply(
        &self,
        before: &Terms,
        name: Option<&str>,
        me: &Address,
    ) -> Result<Option<Terms>> {
        let mut terms = before.clone();
        match self {
            Self::Create(..) if !before.members.is_empty() => return Ok(None),
            Self::Create(settings, others) => {
                terms.members.extend(others.iter().chain([me]).cloned());
                terms.admins.insert(me.clone());
                terms.settings = Some(settings.clone());
            }
            Self::Leave => drop(terms.members.remove(me)),
            _ if !before.admins.contains(me) => {
                return Err(Error::NotAllowed(
                    "only an admin of the group may do that; list its members, and ask one".into(),
                ));
            }
            Self::Add(named) => terms.members.extend(named.iter().cloned()),
            Self::Remove(named) => terms.members.retain(|address| !named.contains(address)),
            Self::Rename(settings) if name == Some(&settings.name) => {}
            Self::Rename(settings) => terms.settings = Some(settings.clone()),
            Self::Promote(named) => {
                self.check_names(before)?;
                terms.admins.extend(named.iter().cloned());
            }
            Self::Demote(named) => {
                terms.admins.retain(|address| !named.contains(address));
                if terms.admins.is_empty() {
                    return Err(Error::NotAllowed(
                        "a group needs an admin; promote someone else first".into(),
                    ));
                }
            }
        }
        terms.admins.retain(|address| terms.members.contains(address));
        // The last admin's leaving must not strand the others.
        if terms.admins.is_empty() {
            terms.admins.extend(terms.members.first().cloned());
        } else if terms.admins.len() > MAX_ADMINS {
            return Err(Error::NotAllowed(format!(
                "a group has at most {MAX_ADMINS} admins; demote one first"
            )));
        }
        Ok((terms != *before).then_some(terms))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_group_takes_fifty_admins_and_no_more() {
        let address = |number| Address::from_canonical(&format!("user{number}@a.example")).unwrap();
        let people: Vec<_> = (0..=MAX_ADMINS).map(address).collect();
        let (members, admins) = (people.iter().cloned().collect(), [address(0)].into());
        let terms = Terms { members, admins, settings: None };
        let promote =
            |count| Intent::Promote(people[..count].into()).apply(&terms, None, &people[0]);
        assert_eq!(promote(MAX_ADMINS).unwrap().unwrap().admins.len(), 50);
        assert!(
            matches!(promote(MAX_ADMINS + 1), Err(Error::NotAllowed(text)) if text.contains("demote"))
        );
    }
}
