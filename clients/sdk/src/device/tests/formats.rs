//! Homes that earlier releases wrote.

use super::*;

/// The fixture is Bob's home as `qpc` left it, and the next entry of his chat with Alice. It must
/// never be written anew: it stands for the homes that people have.
#[tokio::test]
async fn a_home_of_format_1_opens_whole() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(
        folder.path().join("state.db"),
        include_bytes!("../../../fixtures/format-1/state.db"),
    )
    .unwrap();
    let home = crate::Home::at(&folder).unwrap();
    assert!(home.server().await.unwrap().is_some());
    let key = home.unlock(&crate::Password::new("format 1").unwrap()).await.unwrap();

    let check = |txn: &Txn<'_>| {
        let (me, groups) = (&Profile::identity(txn)?, &GroupCache::default());
        let device = Device { txn, me, groups, now: Timestamp::default() };
        let [standing] = &device.standings()?[..] else { panic!("one channel") };
        let Conversation::Direct(alice) = &standing.conversation else { panic!("a direct chat") };
        let now =
            device.contact(alice)?.unwrap().1.max(device.contact(&device.me.address)?.unwrap().1);
        let device = Device { now, ..device };
        let body = include_bytes!("../../../fixtures/format-1/entry-5.bin")[..].into();
        device.read(
            standing.channel,
            &[pb::Entry { position: 5, kind: pb::EntryKind::Message.into(), body }],
        )?;
        let texts = |page: Page| {
            page.events.into_iter().map(|event| match event {
                Event::Message(message) => message.text,
                other => panic!("{other:?}"),
            })
        };
        assert!(texts(device.history(&standing.conversation, 0)?).eq([
            "read",
            "sent",
            "unread",
            "still on the server"
        ]));
        assert!(texts(device.unread()?).eq(["unread", "still on the server"]));
        device.mark_read(device.unread()?.first + 2)?;
        assert!(device.unread()?.events.is_empty());

        assert!(
            device.start_lookup(vec![alice.clone().into()], PROOF_LIFETIME)?.request().known_size
                > 0
        );
        assert!(device.restock(&pb::KeyPackageStock::default(), false)?.is_some());
        let step = device.next_step(&standing.conversation, None, Timestamp::default())?;
        assert!(matches!(step, Step::Append(batch) if batch.request.messages.len() == 1));
        Ok(())
    };
    Txn::run(
        &mut crate::SqliteStorage::open(folder.path()).unwrap(),
        &Cipher::new(&key.0),
        Durability::Ordered,
        check,
    )
    .unwrap();
}
