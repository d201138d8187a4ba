//! Bad values are refused, with a reason.

use crate::helm::Helm;

/// What `--set` is given, and what the refusal names.
const AGAINST_THE_SCHEMA: [(&str, &str); 14] = [
    ("gatway.replicas=2", "gatway"),
    ("auth.replica=2", "replica"),
    ("delivery.replicas=two", "replicas"),
    ("domain=Chat_Example", "domain"),
    ("postgresql.source=external", "source"),
    ("cache.volume.size=20GB", "size"),
    ("traces.ENDPOINT=collector", "ENDPOINT"),
    ("config.gateway.max_conections=5", "max_conections"),
    ("config.delivery.retention=30", "retention"),
    ("backup.recipients={AGE-SECRET-KEY-1}", "recipients"),
    ("backup.schedule=nightly", "schedule"),
    ("restore.archive=../other", "archive"),
    // Neither a secret nor what the chart sets belongs there.
    ("config.auth.token=hunter2", "token"),
    ("config.auth.listen=0.0.0.0:1", "listen"),
];

/// What `--set` is given, and the next step that the refusal gives.
const ACROSS_FIELDS: [(&str, &str); 34] = [
    ("production=true", "set domain to your own"),
    ("production=true,domain=example.org", "set postgresql.source to cloudNativePG or existing"),
    ("production=true,cache.service.type=NodePort", "set cache.tlsSecret"),
    ("tls.source=existing", "set tls.existingSecret"),
    ("tls.source=certManager", "set tls.issuerRef"),
    ("tls.existingSecret=own", "tls.source is generated; set that to existing"),
    ("internalTls.issuerRef.name=own", "set that to certManager"),
    (
        "internalTls.source=existing,internalTls.existingSecrets.auth=own",
        "set internalTls.existingSecrets.keyTransparency",
    ),
    ("postgresql.source=existing", "set postgresql.existingSecret"),
    ("postgresql.existingSecret=own", "postgresql.source is bundled; set that to existing"),
    ("delivery.replicas=9", "raise postgresql.maxConnections"),
    ("config.database.pool_size=50", "or lower config.database.pool_size"),
    ("auth.autoscaling.enabled=true,auth.replicas=5", "from 1 to auth.autoscaling.maxReplicas"),
    (
        "auth.autoscaling.enabled=true,auth.resources.requests.cpu=null",
        "set auth.resources.requests.cpu",
    ),
    ("gateway.service.split=true", "set gateway.service.type to LoadBalancer"),
    ("gateway.service.nodePort=30001", "set gateway.service.type to NodePort or LoadBalancer"),
    ("cache.service.loadBalancerIP=192.0.2.1", "set cache.service.type to LoadBalancer"),
    ("gateway.service.type=NodePort", "set gateway.service.nodePort"),
    (
        "gateway.service.type=LoadBalancer,gateway.service.nodePort=30001",
        "leave gateway.service.nodePort out",
    ),
    ("cache.replicas=2", "cache.volume.accessMode to ReadWriteMany"),
    ("cache.autoscaling.enabled=true", "cache.volume.accessMode to ReadWriteMany"),
    ("cache.store=s3,cache.s3.ambientCredentials=true", "set cache.s3.bucket"),
    ("cache.store=s3,cache.s3.bucket=files", "set either cache.s3.existingSecret or"),
    ("cache.s3.bucket=files", "cache.store is volume; set that to s3"),
    ("config.cache.max_size=22GB", "raise cache.volume.size"),
    ("backup.enabled=true", "set either backup.recipients or"),
    (
        "backup.enabled=true,backup.passphraseSecret=own,postgresql.source=cloudNativePG",
        "set imageName or imageCatalogRef",
    ),
    ("backup.store=s3,backup.s3.ambientCredentials=true", "set backup.s3.bucket"),
    ("backup.store=s3,backup.s3.bucket=old", "set either backup.s3.existingSecret or"),
    ("backup.s3.bucket=old", "backup.store is volume; set that to s3"),
    ("restore.archive=old.age", "set restore.identitySecret"),
    ("config.federation.open=true", "set federation.service.enabled"),
    ("federation.enabled=false,federation.service.enabled=true", "set federation.enabled"),
    (
        "config.federation.peers[0].domain=b.example,config.federation.peers[0].address=b.example:7001",
        "or set federation.caSecret",
    ),
];

#[tokio::test]
async fn a_value_that_is_unknown_or_of_the_wrong_form_is_named() {
    for helm in Helm::BOTH {
        for (set, key) in AGAINST_THE_SCHEMA {
            helm.template("chat", &["--set", set]).await.fails(1, "schema").fails(1, key);
        }
    }
}

#[tokio::test]
async fn values_that_do_not_fit_together_are_refused_with_the_next_step() {
    for helm in Helm::BOTH {
        for (set, advice) in ACROSS_FIELDS {
            helm.template("chat", &["--set", set]).await.fails(1, advice);
        }
    }
}

#[tokio::test]
async fn a_release_name_that_cannot_begin_a_services_name_is_refused() {
    for helm in Helm::BOTH {
        helm.template("chat.example", &[]).await.fails(1, "must be a DNS label");
        helm.template("1chat", &[]).await.fails(1, "must be a DNS label");
        helm.template(&"a".repeat(40), &[]).await.fails(1, "at most 39 characters");
    }
}
