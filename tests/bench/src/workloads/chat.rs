//! Senders, and readers who are online.

use std::sync::Arc;

use bytes::Bytes;
use futures::TryStreamExt;
use qpc_sdk::{Client, Conversation, Event};
use qpc_wire::pb;

use crate::{
    Result,
    args::{Pairs, Size},
    channel::{Channel, Writer},
    crowd::{Crowd, each, from_client},
    link::Link,
    load::{Load, Sender, Sent, Tasks},
    tally::Tally,
};

/// A sender takes no pushes, like `qpc send`.
pub(super) async fn pairs(crowd: &Crowd, shape: &Pairs) -> Result<Load<Writer>> {
    let devices = crowd.connect(crowd.sign_up(2 * shape.pairs).await?).await?;
    let channels = each(devices.chunks(2), Channel::create).await?;
    let tally = Tally::new(channels.len(), 1, shape.size.bytes);
    let (mut writers, mut readers) = (Vec::new(), Vec::new());
    for (pair, channel) in devices.chunks(2).zip(channels) {
        readers.push((channel.clone(), pair[1].1.clone()));
        writers.push(Writer(channel, pair[0].1.clone()));
    }
    Ok(Load::of_messages(writers, tally.clone(), follow(&tally, readers).await?))
}

/// Its senders read too.
pub(super) async fn group(
    crowd: &Crowd,
    devices: u32,
    senders: u32,
    size: Size,
) -> Result<Load<Writer>> {
    let members = crowd.connect(crowd.sign_up(devices).await?).await?;
    let channel = Channel::create(&members).await?;
    let readers = Vec::from_iter(members.into_iter().map(|(_, link)| (channel.clone(), link)));
    let writers = readers.iter().take(senders as usize).cloned();
    let writers = writers.map(|(channel, link)| Writer(channel, link)).collect();
    let tally = Tally::new(senders as usize, devices, size.bytes);
    Ok(Load::of_messages(writers, tally.clone(), follow(&tally, readers).await?))
}

async fn follow(tally: &Arc<Tally>, readers: Vec<(Channel, Arc<Link>)>) -> Result<Tasks> {
    each(&readers, async |(_, link)| link.call(&pb::SubscribeRequest {}).await).await?;
    let follow = |(channel, link): (Channel, Arc<Link>)| {
        let mut follower = channel.follower(tally.reader());
        async move { follower.follow(&link).await }
    };
    Ok(readers.into_iter().map(follow).collect())
}

pub(super) struct WholeClient(Client, Conversation);

pub(super) async fn whole_clients(crowd: &Crowd, shape: &Pairs) -> Result<Load<WholeClient>> {
    let clients = crowd.sign_up_clients(2 * shape.pairs).await?;
    let tally = Tally::new(clients.len() / 2, 1, shape.size.bytes);
    let (mut senders, mut readers) = (Vec::new(), Tasks::new());
    for pair in clients.chunks(2) {
        let sender = WholeClient(pair[0].clone(), Conversation::Direct(pair[1].address().clone()));
        // The first message makes the group, which is no part of the measure.
        sender.send("hello".into()).await?;
        let (mut events, mut reader) = (pair[1].events(), tally.reader());
        while let Some(event) = events.try_next().await.map_err(from_client)?
            && !matches!(event, Event::Message(_))
        {}
        readers.spawn(async move {
            while let Some(event) = events.try_next().await.map_err(from_client)? {
                if let Event::Message(message) = event {
                    reader.take(message.text.as_bytes());
                }
            }
            Ok(())
        });
        senders.push(sender);
    }
    Ok(Load::of_messages(senders, tally, readers))
}

impl Sender for WholeClient {
    async fn send(&self, message: Bytes) -> Result<Sent> {
        let text = String::from_utf8_lossy(&message).into();
        self.0.send_in(&self.1, vec![text]).await.map(|_| Sent::Stored).map_err(from_client)
    }
}
