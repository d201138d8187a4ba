//! The log's formats, as Go's `x/mod/sumdb` reads them.

use base64::{Engine, prelude::BASE64_STANDARD};
use qpc_tests::{Program, eventually};
use serde_json::{Value, json};

use super::witnessed;

const EPOCHS: u64 = 20;

#[tokio::test]
#[ignore = "needs Go; scripts/test-full interop runs it"]
async fn go_accepts_every_checkpoint_and_proof_and_none_that_is_tampered_with() {
    let (stack, [witness]) = witnessed(["witness.example"]).await;
    for _ in 0..EPOCHS {
        stack.publish_any().await;
    }
    let is_cosigned =
        async || stack.directory_get("checkpoint").await.contains("— witness.example");
    eventually("a cosignature", is_cosigned).await;
    let leaves =
        sqlx::query_scalar::<_, Vec<u8>>("SELECT leaf FROM key_transparency.epochs ORDER BY epoch");
    let leaves = leaves.fetch_all(&stack.sql().await).await.unwrap();

    let (key, mut cases) = (stack.directory_get("key").await, Vec::new());
    for size in 1..=EPOCHS {
        for earlier in 1..=size {
            cases.push(json!({
                "key": key.trim(),
                "witness": if size == EPOCHS { &witness.key[..] } else { "" },
                "earlier": stack.directory_get(&format!("checkpoint/{earlier}")).await,
                "later": stack.directory_get(&format!("checkpoint/{size}")).await,
                "consistency": stack.directory_get(&format!("consistency/{earlier}/{size}")).await,
                "leaf": BASE64_STANDARD.encode(&leaves[earlier as usize - 1]),
                "inclusion": stack.directory_get(&format!("inclusion/{earlier}/{size}")).await,
            }));
        }
    }
    let verdicts = verify(&cases).await;
    assert_eq!(verdicts, vec!["ok"; 210]);

    // From epoch 7 to 20: one character is changed in each line of each field, in turn.
    let (true_case, mut tampered) = (&cases[cases.len() - 14], Vec::new());
    for field in ["earlier", "later", "consistency", "leaf", "inclusion"] {
        let text = true_case[field].as_str().unwrap();
        for line in text.lines().filter(|line| !line.is_empty()) {
            let at =
                line.as_ptr() as usize - text.as_ptr() as usize + line.len().saturating_sub(12);
            let other = if &text[at..=at] == "3" { "4" } else { "3" };
            let mut case = true_case.clone();
            case[field] = format!("{}{other}{}", &text[..at], &text[at + 1..]).into();
            tampered.push(case);
        }
    }
    let verdicts = verify(&tampered).await;
    assert!(verdicts.len() == tampered.len() && verdicts.len() > 15, "{verdicts:?}");
    assert!(verdicts.iter().all(|verdict| verdict.starts_with("refused")), "{verdicts:?}");
}

async fn verify(cases: &[Value]) -> Vec<String> {
    let program =
        std::env::var_os("GO_VERIFIER").expect("GO_VERIFIER names the build of tests/interop");
    let input: String = cases.iter().map(|case| format!("{case}\n")).collect();
    Program::new(program)
        .run_with_input(input)
        .await
        .ok()
        .stdout
        .lines()
        .map(String::from)
        .collect()
}
