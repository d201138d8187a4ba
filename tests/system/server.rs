//! `qpc-server dev`.

use qpc_tests::{Service, Stack, Transport};
use qpc_wire::pb;

#[tokio::test]
async fn a_killed_stack_serves_the_same_people_at_the_same_address() {
    let mut stack = Stack::builder().split().start().await;
    let (alice, bob) = tokio::join!(stack.register("alice"), stack.register("bob"));
    alice.send("bob", "before the crash").await;
    let env = stack.env().clone();
    stack.kill().await;
    stack.restart().await;
    assert_eq!(stack.env(), &env);
    assert_eq!(bob.recv().await, ["before the crash"]);
    let replica = stack.replica(Service::Gateway).start().await;
    for transport in Transport::ALL {
        stack
            .connect_to(replica.address(), transport)
            .await
            .call(pb::HealthRequest {})
            .await
            .unwrap();
    }
    stack.assert_blind_to(&["before the crash"]).await;
}
