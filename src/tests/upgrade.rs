//! What each release stored opens whole. `harness/record_release.py` made the recordings.

use super::*;
use crate::clock::Clock;
use crate::domain::time::Time;
use crate::storage::faults::Fault;
use crate::storage::{Database, Purpose};

struct Release {
    last_migration: i64,
    /// How many of them it kept for the customer `family`.
    collections_keys: u64,
    rows: &'static str,
    replies: &'static str,
}

const FORMAT_1: Release = Release {
    last_migration: 3,
    collections_keys: 1,
    rows: include_str!("fixtures/1830e1c/rows.sql"),
    replies: include_str!("fixtures/1830e1c/replies.json"),
};
const FORMAT_2: Release = Release {
    last_migration: 7,
    collections_keys: 3,
    rows: include_str!("fixtures/a280b8e/rows.sql"),
    replies: include_str!("fixtures/a280b8e/replies.json"),
};
const FORMAT_3: Release = Release {
    last_migration: 11,
    collections_keys: 3,
    rows: include_str!("fixtures/3dfa689/sqlite/rows.sql"),
    replies: include_str!("fixtures/3dfa689/sqlite/replies.json"),
};
const FORMAT_3_FROM_POSTGRES: Release = Release {
    rows: include_str!("fixtures/3dfa689/postgres/rows.sql"),
    replies: include_str!("fixtures/3dfa689/postgres/replies.json"),
    ..FORMAT_3
};
const RELEASES: [Release; 4] = [FORMAT_1, FORMAT_2, FORMAT_3, FORMAT_3_FROM_POSTGRES];

impl Release {
    fn recording(&self) -> Value {
        serde_json::from_str(self.replies).unwrap()
    }

    /// Today's service, started on the recorded database at the moment of the recording.
    async fn upgraded(&self, receiver: &Endpoint) -> Rig {
        self.upgraded_after("", receiver).await
    }

    /// `then` are statements on the release's tables.
    async fn upgraded_after(&self, then: &str, receiver: &Endpoint) -> Rig {
        let recorded_at = Time::from_millis(self.recording()["recorded_at"].as_i64().unwrap());
        let world =
            World::with_clock(Clock::starting_at(recorded_at), "refunds.enabled = true").await;
        world
            .restore(self.last_migration, &format!("{}{then}", self.rows))
            .await;

        let fresh_for_long = "cache = { ttl = '1h', empty_ttl = '1h' }";
        let relay = signing_relay(world.microsoft.simulator.address);
        let webhook = super::webhooks::settings("billing", receiver);
        world.replica(&(relay + &webhook + fresh_for_long)).await
    }
}

/// `now` may have more fields than `then`, but no fewer and no other values.
fn assert_keeps(now: &Value, then: &Value, place: &str) {
    match (now, then) {
        (Value::Object(now), Value::Object(then)) => {
            for (field, value) in then {
                let place = format!("{place}.{field}");
                assert_keeps(now.get(field).expect(&place), value, &place);
            }
        }
        (Value::Array(now), Value::Array(then)) if now.len() == then.len() => {
            for (index, (now, then)) in now.iter().zip(then).enumerate() {
                assert_keeps(now, then, &format!("{place}[{index}]"));
            }
        }
        _ => assert_eq!(now, then, "{place}"),
    }
}

#[tokio::test]
async fn every_customer_event_delivery_and_signing_key_reads_as_the_release_gave_it() {
    for release in RELEASES {
        let rig = release.upgraded(&Endpoint::start(204)).await;
        let mut recording = release.recording();
        // A grant is checked whenever it is read.
        for (customer, name) in [("granted", "pro"), ("moved", "dlc"), ("web", "pro")] {
            let request = format!("GET /v1/customers/{customer}");
            if let Some(view) = recording["replies"].get_mut(request) {
                let until = &view["entitlements"][name]["verdict"]["entitled_until"];
                let verdict = json!({ "source": "grant", "entitled_until": until });
                view["entitlements"] = json!({ name: { "verdict": verdict } });
            }
        }
        // The release's own cursors are tried further down.
        let feed = recording["replies"]["GET /v1/events"].as_object_mut();
        feed.unwrap().remove("next");
        for (request, then) in recording["replies"].as_object().unwrap() {
            let mut now = rig.admin(request).await.ok().clone();
            // `family` has two subscriptions that renew, which no release has told of.
            if let Some(events) = now.get_mut("events").and_then(Value::as_array_mut) {
                events.retain(|event| event["data"]["verdict"]["paying_twice"] != true);
            }
            assert_keeps(&now, then, request);
        }
        assert_eq!(rig.microsoft.calls("recurrences").await, 0);
    }
}

#[tokio::test]
async fn every_stored_key_opens_and_only_what_no_release_told_of_is_announced() {
    for release in RELEASES {
        let rig = release.upgraded(&Endpoint::start(204)).await;
        let events = rig.events().await;
        assert_eq!(
            rig.read("family", "dlc?refresh=true").await.gist(),
            "yes active"
        );
        assert_eq!(
            rig.microsoft.calls("collections").await,
            release.collections_keys
        );
        assert_eq!(rig.events().await[events.len()..], ["family pro active"]);
        let told = rig.feed().await.pop().unwrap();
        assert_eq!(
            ["previous", "verdict"].map(|it| told["data"][it]["paying_twice"] == true),
            [false, true]
        );

        assert_eq!(
            rig.read("family", "pro?refresh=true").await.gist(),
            "yes active"
        );
        assert_eq!(rig.microsoft.calls("recurrences").await, 3);
    }
}

#[tokio::test]
async fn stored_claims_hold_and_a_freed_one_is_still_free() {
    for release in RELEASES {
        let rig = release.upgraded(&Endpoint::start(204)).await;
        assert_eq!(
            rig.link_account("guest", "trial").await.gist_of("pro"),
            "no claimed"
        );
        assert_eq!(
            rig.link_account("next", "cancelling").await.gist_of("pro"),
            "yes active"
        );
        assert_eq!(
            [rig.pro("family").await, rig.pro("freed").await],
            ["yes active", "no claimed"]
        );
    }
}

#[tokio::test]
async fn a_stored_tracking_id_is_not_spent_again_and_an_unsettled_one_can_be_finished() {
    for release in RELEASES {
        let rig = release.upgraded(&Endpoint::start(204)).await;
        let consume = async |quantity, number| {
            let tracking_id = format!("00000000-0000-4000-8000-00000000000{number}");
            let body = json!({ "product_id": "9NSIMGEM0001", "quantity": quantity, "tracking_id": tracking_id });
            rig.admin("POST /v1/customers/family/consume")
                .json(&body)
                .await
        };
        assert_eq!(consume(100, 1).await.ok()["consumed"]["new_quantity"], 400);
        assert_eq!(consume(101, 1).await.gist(), "409 conflict");
        assert_eq!(rig.microsoft.calls("consume").await, 0);
        consume(7, 2).await.ok();
        assert_eq!(rig.microsoft.calls("consume").await, 1);
    }
}

#[tokio::test]
async fn pending_deliveries_arrive_and_a_stored_refund_does_not_count_twice() {
    for release in RELEASES {
        let receiver = Endpoint::start(204);
        let rig = release.upgraded(&receiver).await;
        rig.microsoft
            .control("POST refunds", json!({ "id": "refund-1" }))
            .await;
        rig.app.jobs.refunds.clone().unwrap().step().await.unwrap();
        rig.advance(MINUTE);
        rig.deliver().await;

        let mut delivered: Vec<Value> = receiver
            .received
            .lock()
            .iter()
            .map(|delivery| serde_json::from_str(&delivery.body).unwrap())
            .collect();
        delivered.sort_by_key(|event| event["data"]["version"].as_i64());
        assert_eq!(
            json!(delivered),
            release.recording()["replies"]["GET /v1/events"]["events"]
        );
    }
}

#[tokio::test]
async fn event_numbers_go_on_from_the_stored_ones() {
    for release in RELEASES {
        let rig = release.upgraded(&Endpoint::start(204)).await;
        let cursor = release.recording()["replies"]["GET /v1/events"]["next"].clone();
        rig.grant("new", Value::Null).await.ok();
        let page = rig
            .admin(&format!(
                "GET /v1/events?after={}",
                cursor.as_str().unwrap()
            ))
            .await;
        assert_eq!(page.ok()["events"].as_array().unwrap().len(), 1);
        assert_eq!(page.ok()["events"][0]["data"]["customer_id"], "new");
    }
}

#[tokio::test]
async fn the_stored_customers_are_findable_at_once() {
    let rig = FORMAT_1.upgraded(&Endpoint::start(204)).await;
    assert_eq!(rig.admin("GET /v1/customers").await.ok()["complete"], true);

    let family = &FORMAT_1.recording()["replies"]["GET /v1/customers/family"];
    let purchase_id = family["entitlements"]["dlc"]["verdict"]["purchase_id"]
        .as_str()
        .unwrap();
    let (transaction_id, _) = purchase_id.split_once(':').unwrap();
    for query in [
        "q=FAM",
        &format!("q={transaction_id}"),
        "entitlement=dlc&status=active",
    ] {
        assert!(rig.find(query).await.contains(&"family".into()), "{query}");
    }
    assert_eq!(rig.find("granted=true").await, ["granted"]);
}

#[tokio::test]
async fn stored_labels_and_order_lines_still_find_their_customer() {
    let rig = FORMAT_2.upgraded(&Endpoint::start(204)).await;
    assert_eq!(rig.find("q=amber").await, ["family"]);

    let consumed = rig
        .feed()
        .await
        .into_iter()
        .find(|event| event["type"] == "consumable.consumed");
    let order_id = &consumed.unwrap()["data"]["order_lines"][0]["order_id"];
    let data = json!({ "productId": "9NSIMGEM0001", "orderId": order_id, "eventState": "Revoked" });
    rig.microsoft
        .control("POST refunds", json!({ "data": data }))
        .await;
    rig.app.jobs.refunds.clone().unwrap().step().await.unwrap();
    let mut feed = rig.feed().await.into_iter();
    let refund = &feed.rfind(|it| it["type"] == "purchase.refunded").unwrap()["data"];
    assert_eq!(refund["customer_id"], "family");
    assert_eq!(refund["quantity_spent"], 100);
}

#[tokio::test]
async fn keys_that_were_stored_without_accounts_are_grouped_by_their_links_or_their_notes() {
    // As a replica of the first release left them, beside the second.
    let dropped = r#"UPDATE customers SET state = replace(replace(state, '"account":', '"a":'), '"used_until":', '"b":');"#;
    let recorded = &FORMAT_2.recording()["replies"]["GET /v1/customers/family"]["accounts"];
    let rig = FORMAT_2
        .upgraded_after(dropped, &Endpoint::start(204))
        .await;
    assert_keeps(&rig.view("family").await["accounts"], recorded, "accounts");

    let without_notes = format!("{dropped} UPDATE customers SET links = NULL;");
    let rig = FORMAT_2
        .upgraded_after(&without_notes, &Endpoint::start(204))
        .await;
    let accounts = rig.view("family").await["accounts"].clone();
    let sizes = accounts
        .as_array()
        .unwrap()
        .iter()
        .map(|it| it["keys"].as_array().unwrap().len());
    assert_eq!(Vec::from_iter(sizes), [2, 2, 2]);
    rig.advance(8 * DAY);
    rig.pro("family").await;
    assert_eq!(
        rig.link_account("parent", "trial").await.gist_of("pro"),
        "yes active"
    );
}

#[tokio::test]
async fn a_damaged_customer_stops_no_conversion_and_never_reads_as_a_no() {
    let damage = "UPDATE customers SET state = 'cut short' WHERE id = 'guest';
                  UPDATE secrets SET sealed = 'AAAA' WHERE owner = 'freed';";
    let rig = FORMAT_2.upgraded_after(damage, &Endpoint::start(204)).await;
    assert_eq!(rig.pro("guest").await, "500 internal");
    assert_eq!(rig.stored_keys("family").await, 6);
    rig.advance(2 * HOUR);
    assert_eq!(rig.pro("freed").await, "yes active stale");
    assert_eq!(rig.read("freed", "dlc").await.status, 503);
    assert_eq!(
        rig.link_account("freed", "cancelling").await.gist_of("pro"),
        "yes active"
    );
}

/// PostgreSQL takes no such text.
#[tokio::test]
async fn a_byte_that_is_not_utf_8_stops_no_conversion() {
    if std::env::var("TEST_POSTGRES_URL").is_ok() {
        return;
    }
    for column in ["id", "state", "links", "label"] {
        let damage = format!(
            "PRAGMA foreign_keys = OFF;
             UPDATE customers SET {column} = CAST(CAST(coalesce({column}, '') AS BLOB) || x'ff' AS TEXT) WHERE id = 'guest';
             INSERT INTO imported VALUES ('guest', 'digest')"
        );
        let rig = FORMAT_2
            .upgraded_after(&damage, &Endpoint::start(204))
            .await;
        assert_eq!(rig.pro("granted").await, "yes active", "{column}");
        assert_eq!(rig.stored_keys("family").await, 6);
    }
}

#[tokio::test]
async fn a_conversion_that_is_cut_off_at_any_statement_goes_on_and_loses_nothing() {
    let copies = "WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 450)
                  INSERT INTO customers SELECT 'copy' || i, used_at, due_at, state, links, label FROM n, customers
                  WHERE id = 'granted';";
    let tables = "SELECT id FROM customers UNION ALL SELECT customer_id || letter FROM terms
                  UNION ALL SELECT customer_id FROM claims UNION ALL SELECT name FROM secrets ORDER BY 1";
    let whole = FORMAT_2.upgraded_after(copies, &Endpoint::start(204)).await;

    let world = World::new("").await;
    world
        .restore(7, &format!("{}{copies}", FORMAT_2.rows))
        .await;
    let database = Database::open(&world.database_settings(), Purpose::Use, Default::default())
        .await
        .unwrap();
    database.check().await.unwrap();
    let refusal = database.read().await.err().unwrap();
    assert!(refusal.to_string().contains("entitled migrate"));
    assert_eq!(
        world
            .sql("SELECT state FROM customers WHERE id = 'guest'")
            .await
            .len(),
        1
    );
    let latest = "SELECT CAST(max(version) AS TEXT) FROM _sqlx_migrations";
    assert_eq!(world.sql(latest).await, ["7"]);
    let mut statements = 0;
    loop {
        database.faults().plan(Fault::LosesAnswer, statements);
        let outcome = database.prepare().await;
        database.faults().mend();
        if outcome.is_ok() {
            break;
        }
        let is_converted = world.sql(latest).await != ["9"];
        assert_eq!(database.read().await.is_ok(), is_converted);
        assert!(database.read_secrets().await.is_ok());
        statements += 1;
    }
    assert!(statements > 10);
    assert_eq!(world.sql(tables).await, whole.sql(tables).await);
}

#[tokio::test]
async fn a_wrong_encryption_key_is_found_before_the_earlier_release_is_shut_out() {
    let world = World::new("").await;
    world.restore(7, FORMAT_2.rows).await;
    let wrong = "database.encryption_keys = ['AgICAgICAgICAgICAgICAgICAgICAgICAgICAgICAgI=']";
    assert!(world.try_replica(wrong).await.is_err());
    assert_eq!(
        world
            .sql("SELECT state FROM customers WHERE id = 'guest'")
            .await
            .len(),
        1
    );
}

#[tokio::test]
async fn a_grant_whose_end_has_been_announced_is_not_listed_again() {
    let ended = "UPDATE customers SET due_at = NULL WHERE id = 'granted'";
    let rig = FORMAT_2.upgraded_after(ended, &Endpoint::start(204)).await;
    assert!(!rig.find("granted=true").await.contains(&"granted".into()));
}

#[tokio::test]
async fn a_typo_in_the_settings_of_the_first_start_locks_nobody_out() {
    let recorded_at = Time::from_millis(FORMAT_3.recording()["recorded_at"].as_i64().unwrap());
    let world = World::with_clock(Clock::starting_at(recorded_at), "").await;
    world.restore(FORMAT_3.last_migration, FORMAT_3.rows).await;
    assert!(
        world
            .try_replica("microsoft.sandbox = 'XDKS.1'")
            .await
            .is_err()
    );

    let mistyped = world
        .replica("entitlements.pro.subscriptions = ['9NSIMPR00001']")
        .await;
    assert_eq!(mistyped.pro("freed").await, "yes active");
    assert_eq!(mistyped.metric("catalogue_held_back").await, 1.0);
    assert_eq!(
        world.replica("").await.metric("catalogue_number").await,
        1.0
    );
}

#[tokio::test]
async fn the_tracking_id_of_a_customer_whom_the_release_erased_is_still_not_spent() {
    let tracking_id = "00000000-0000-4000-8000-000000000009";
    let erased =
        format!("INSERT INTO erased_consumes VALUES ('tracking_id {tracking_id}', 1798883418290);");
    let rig = FORMAT_3
        .upgraded_after(&erased, &Endpoint::start(204))
        .await;
    let body = json!({ "product_id": "9NSIMGEM0001", "tracking_id": tracking_id });
    let reply = rig
        .admin("POST /v1/customers/family/consume")
        .json(&body)
        .await;
    assert_eq!(reply.body["reason"], "erased");
}
