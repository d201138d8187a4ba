//! The pushes that follow a commit.

use qpc_wire::{ChannelId, DeviceId, Log, pb};

use crate::follow::Followers;

/// Whom a change of the roster concerns.
#[derive(Default)]
pub(crate) struct News {
    pub(crate) removed: Vec<DeviceId>,
    pub(crate) invitations: Vec<(DeviceId, pb::Entry)>,
    /// They get no invitation, but must subscribe.
    pub(crate) uninvited: Vec<DeviceId>,
}

impl News {
    /// After an error the transaction may be stored all the same, so readers are sent to look.
    pub(crate) fn announce(
        self,
        followers: &Followers,
        channel: ChannelId,
        entries: Vec<pb::Entry>,
        is_stored: bool,
    ) {
        let if_stored = |entries| if is_stored { entries } else { Vec::new() };
        followers.announce(
            Log::Channel(channel),
            if_stored(entries),
            if is_stored { &self.removed } else { &[] },
        );
        for (device, entry) in self.invitations {
            followers.announce(Log::Inbox(device), if_stored(vec![entry]), &[]);
        }
        for device in self.uninvited {
            followers.announce(Log::Inbox(device), Vec::new(), &[]);
        }
    }
}
