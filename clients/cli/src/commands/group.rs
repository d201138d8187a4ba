//! `group …`: creates, changes and lists groups.

use qpc_sdk::Client;

use super::sync_if_online;
use crate::{
    args::{GroupCommand, People},
    failure::Result,
    output::{Item, Output},
};

pub(super) async fn run(client: &Client, out: Output, command: GroupCommand) -> Result {
    use GroupCommand::{
        Add, Create, Decline, Demote, Leave, List, Members, Promote, Remove, Rename,
    };
    let mut group = match &command {
        Create { group, names } => {
            return out.print(Item::group(&client.create_group(group, names).await?));
        }
        List => return list(client, out).await,
        Members { group } => return members(client, out, group).await,
        Add(People { group, .. })
        | Remove(People { group, .. })
        | Promote(People { group, .. })
        | Demote(People { group, .. })
        | Rename { group, .. }
        | Leave { group }
        | Decline { group } => client.find_group(group).await?,
    };
    let id = group.id;
    let (outcome, done) = match &command {
        Add(people) => (client.add_members(id, &people.names).await, "added to"),
        Remove(people) => (client.remove_members(id, &people.names).await, "removed from"),
        Promote(people) => (client.promote(id, &people.names).await, "promoted in"),
        Demote(people) => (client.demote(id, &people.names).await, "demoted in"),
        Rename { new_name, .. } => {
            group.name = Some(new_name.trim().to_owned());
            (client.rename_group(id, new_name).await, "renamed to")
        }
        Decline { .. } => (client.decline_group(id).await, "declined"),
        _ => (client.leave_group(id).await, "left"),
    };
    outcome?;
    out.print(Item::group_changed(done, &group))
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
