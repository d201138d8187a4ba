//! `group …`: creates, changes and lists groups.

use qpc_sdk::{Client, GroupId};

use super::sync_if_online;
use crate::{
    args::{GroupCommand, People},
    failure::Result,
    output::{Item, Output},
};

pub(super) async fn run(client: &Client, out: Output, command: GroupCommand) -> Result {
    let changing = Changing { client, out };
    match command {
        GroupCommand::Create { group, names } => {
            out.print(Item::group(&client.create_group(&group, &names).await?))
        }
        GroupCommand::List => list(client, out).await,
        GroupCommand::Members { group } => members(client, out, &group).await,
        GroupCommand::Add(People { group, names }) => {
            changing.run(&group, "added to", |id| client.add_members(id, &names)).await
        }
        GroupCommand::Remove(People { group, names }) => {
            changing.run(&group, "removed from", |id| client.remove_members(id, &names)).await
        }
        GroupCommand::Promote(People { group, names }) => {
            changing.run(&group, "promoted in", |id| client.promote(id, &names)).await
        }
        GroupCommand::Demote(People { group, names }) => {
            changing.run(&group, "demoted in", |id| client.demote(id, &names)).await
        }
        GroupCommand::Leave { group } => {
            changing.run(&group, "left", |id| client.leave_group(id)).await
        }
        GroupCommand::Decline { group } => {
            changing.run(&group, "declined", |id| client.decline_group(id)).await
        }
        GroupCommand::Rename { group, new_name } => {
            let mut group = client.find_group(&group).await?;
            client.rename_group(group.id, &new_name).await?;
            group.name = Some(new_name.trim().to_owned());
            out.print(Item::group_changed("renamed to", &group))
        }
    }
}

struct Changing<'a> {
    client: &'a Client,
    out: Output,
}

impl Changing<'_> {
    async fn run<F: Future<Output = std::result::Result<(), qpc_sdk::Error>>>(
        &self,
        group: &str,
        done: &str,
        change: impl FnOnce(GroupId) -> F,
    ) -> Result {
        let group = self.client.find_group(group).await?;
        change(group.id).await?;
        self.out.print(Item::group_changed(done, &group))
    }
}

pub(super) async fn list(client: &Client, out: Output) -> Result {
    sync_if_online(client).await?;
    let groups = client.groups().await?;
    groups
        .iter()
        .filter(|group| group.is_member)
        .try_for_each(|group| out.print(Item::group(group)))
}

pub(super) async fn members(client: &Client, out: Output, group: &str) -> Result {
    sync_if_online(client).await?;
    let members = client.members(client.find_group(group).await?.id).await?;
    members.iter().try_for_each(|member| out.print(Item::member(member)))
}
