//! Writes that arrive together, and so share a transaction.

use futures_util::future::join_all;
use sqlx::{Connection, PgConnection};

use super::*;
use crate::checker::{CheckOptions, Reload};
use crate::customers::Requester;
use crate::storage::faults::Fault;

/// Links each customer to the Store account beside them, all at once. Gives what each is told about `pro`.
async fn link_together(rig: &Rig, links: &[(String, String)]) -> Vec<String> {
    let mut bodies = Vec::new();
    for (_, account) in links {
        bodies.push(rig.microsoft.keys(account).await);
    }
    rig.microsoft.hold("recurrences", links.len() as u32).await;
    let sent = links
        .iter()
        .zip(&bodies)
        .map(|((id, _), keys)| rig.link(id, keys));
    let gist = |reply: &Reply| {
        if reply.status == 200 {
            reply.gist_of("pro")
        } else {
            reply.gist()
        }
    };
    let release = async {
        rig.microsoft.until_holding(links.len() as u64).await;
        rig.microsoft.release().await;
    };
    let (replies, ()) = tokio::join!(join_all(sent), release);
    replies.iter().map(gist).collect()
}

/// Customers `c0`, `c1` and so on, each with a subscribed Store account of that name.
async fn subscribers(rig: &Rig, count: usize) -> Vec<(String, String)> {
    let mut links = Vec::new();
    for number in 0..count {
        let name = format!("c{number}");
        rig.microsoft.subscriber(&name, json!({})).await;
        links.push((name.clone(), name));
    }
    links
}

#[tokio::test]
async fn a_crowd_shares_statements_and_each_gets_their_keys_claim_terms_and_event() {
    let rig = Rig::start("").await;
    let links = subscribers(&rig, 40).await;
    let statements = async || rig.metric("database_queries_total").await;
    let at_start = statements().await;
    assert_eq!(link_together(&rig, &links[..1]).await, ["yes active"]);
    let for_one = statements().await - at_start;

    // The database is busy until all have arrived, as at a launch. Otherwise each might find its turn free.
    let mut busy = rig.app.parts.database.begin().await.unwrap();
    busy.take_event_numbers(0).await.unwrap();
    let at_start = statements().await;
    let until_all_wait = async {
        let answers = || rig.metric(r#"store_answers_total{api="recurrences",content="items"}"#);
        eventually("all are answered", async || answers().await == 40.0).await;
        drop(busy);
    };
    let (answers, ()) = tokio::join!(link_together(&rig, &links[1..]), until_all_wait);
    assert_eq!(answers, ["yes active"; 39]);
    let for_each = (statements().await - at_start) / 39.0;
    assert!(
        for_each < for_one / 3.0,
        "{for_each} statements each, and {for_one} alone"
    );

    let mut events = rig.events().await;
    events.sort();
    let mut expected: Vec<_> = links
        .iter()
        .map(|(id, _)| format!("{id} pro active"))
        .collect();
    expected.sort();
    assert_eq!(events, expected);
    let listed = rig
        .admin("GET /v1/customers?entitlement=pro&status=active&limit=100")
        .await;
    assert_eq!(listed.ok()["customers"].as_array().unwrap().len(), 40);
    for (id, account) in links.iter().step_by(13) {
        assert_eq!(rig.read(id, "pro?refresh=true").await.gist(), "yes active");
        assert_eq!(
            rig.link_account(&format!("rival-of-{id}"), account)
                .await
                .gist_of("pro"),
            "no claimed"
        );
    }
}

#[tokio::test]
async fn links_that_arrive_together_are_loaded_a_hundred_to_a_statement() {
    let rig = Rig::start("").await;
    let keys = rig.microsoft.keys("active").await;
    let keys = [keys["keys"][0].as_str().unwrap()];
    // So that nothing is written yet.
    rig.microsoft.hold("recurrences", 1).await;
    let customers = &rig.app.parts.customers;
    let rules = customers.rules();
    let options = CheckOptions::new(&rules, Reload::WhenOld);
    let link = async |number: usize| {
        let id = format!("c{number}").parse().unwrap();
        let linked = customers.link(&id, &keys, options, Requester::Service);
        linked.await.is_ok()
    };
    let before = rig.metric("database_queries_total").await;
    let count = async {
        rig.microsoft.until_holding(1).await;
        let has_loaded = async || rig.metric("database_queries_total").await - before >= 2.0;
        eventually("they are loaded", has_loaded).await;
        let statements = rig.metric("database_queries_total").await - before;
        rig.microsoft.release().await;
        statements
    };
    let (linked, statements) = tokio::join!(join_all((0..150).map(link)), count);
    assert_eq!((linked, statements), (vec![true; 150], 2.0));
}

#[tokio::test]
async fn of_new_customers_who_show_one_purchase_exactly_one_gets_it() {
    let rig = Rig::start("").await;
    let mut links = subscribers(&rig, 5).await;
    links.extend((0..5).map(|number| (format!("sharer{number}"), "active".to_owned())));
    let mut answers = link_together(&rig, &links).await;
    let sharers = &mut answers[5..];
    sharers.sort();
    assert_eq!(sharers[..4], ["no claimed"; 4]);
    assert_eq!(sharers[4], "yes active");
    assert_eq!(answers[..5], ["yes active"; 5]);
}

#[tokio::test]
async fn a_new_customer_who_links_several_times_at_once_is_told_yes_each_time_and_announced_once() {
    let rig = Rig::start("").await;
    let mut links = subscribers(&rig, 4).await;
    links.extend(vec![links[3].clone(); 4]);
    assert_eq!(link_together(&rig, &links).await, ["yes active"; 8]);
    assert_eq!(rig.events().await.len(), 4);
}

#[tokio::test]
async fn a_link_that_the_database_refuses_fails_alone() {
    let rig = Rig::start("").await;
    rig.sql("ALTER TABLE customers ADD COLUMN guard BIGINT CHECK (id <> 'c5')")
        .await;
    let links = subscribers(&rig, 10).await;
    let mut expected = ["yes active"; 10];
    expected[5] = "503 database_unavailable";
    assert_eq!(link_together(&rig, &links).await, expected);
    assert_eq!(rig.events().await.len(), 9);
}

#[tokio::test]
async fn a_returning_payers_link_takes_two_queries_and_five_statements() {
    let rig = Rig::start("").await;
    let holdings = [
        json!({ "subscriptions": [{}], "products": [{}] }),
        json!({ "subscriptions": [{}] }),
        json!({ "products": [{}] }),
    ];
    for (id, holdings) in ["both", "subscriber", "owner"].into_iter().zip(holdings) {
        rig.link(id, &rig.microsoft.account(id, holdings).await)
            .await
            .ok();
        rig.advance(DAY);
        let counts = async || {
            let queries =
                rig.microsoft.calls("recurrences").await + rig.microsoft.calls("collections").await;
            (queries, rig.metric("database_queries_total").await)
        };
        let before = counts().await;
        rig.link_account(id, id).await.ok();
        let after = counts().await;
        assert_eq!((after.0 - before.0, after.1 - before.1), (2, 5.0), "{id}");
        assert_eq!(rig.stored_keys(id).await, 2);
    }
}

#[tokio::test]
async fn known_customers_share_statements_too() {
    let rig = Rig::start("").await;
    let links = subscribers(&rig, 40).await;
    link_together(&rig, &links).await;
    let mut busy = rig.app.parts.database.begin().await.unwrap();
    busy.add_write(&[]).await.unwrap();
    let at_start = rig.metric("database_queries_total").await;
    let until_all_wait = async {
        let answers = || rig.metric(r#"store_answers_total{api="recurrences",content="items"}"#);
        eventually("all are answered", async || answers().await == 80.0).await;
        drop(busy);
    };
    let (answers, ()) = tokio::join!(link_together(&rig, &links), until_all_wait);
    assert_eq!(answers, ["yes active"; 40]);
    let for_each = (rig.metric("database_queries_total").await - at_start) / 40.0;
    assert!(for_each < 2.0, "{for_each} statements each");
}

#[tokio::test]
#[ignore = "needs TEST_POSTGRES_URL"]
async fn a_customer_who_is_locked_holds_up_no_other() {
    let rig = Rig::start("").await;
    let links = subscribers(&rig, 5).await;
    link_together(&rig, &links).await;
    // Not one of the replica's connections, whose locks PostgreSQL frees after 5 s.
    let mut holder = PgConnection::connect(rig.database.as_str()).await.unwrap();
    let lock = sqlx::raw_sql("BEGIN; SELECT id FROM customers WHERE id = 'c2' FOR UPDATE");
    lock.execute(&mut holder).await.unwrap();
    let mut expected = ["yes active"; 5];
    expected[2] = "503 database_unavailable";
    assert_eq!(link_together(&rig, &links).await, expected);

    let erase = || rig.admin("DELETE /v1/customers/c2").into_future();
    let (first, second, others) = tokio::join!(erase(), erase(), link_together(&rig, &links[3..]));
    assert_eq!([first.status, second.status], [503; 2]);
    assert_eq!(others, ["yes active"; 2]);
}

#[tokio::test]
async fn many_writes_to_one_customer_all_get_their_turn() {
    let rig = Rig::start("").await;
    let keep_granting = async |_| {
        for _ in 0..3 {
            rig.grant("a", Value::Null).await.ok();
        }
    };
    join_all((0..20).map(keep_granting)).await;
    assert_eq!(rig.view("a").await["actions"].as_array().unwrap().len(), 60);
}

#[tokio::test]
async fn a_shared_commit_whose_answer_is_lost_is_not_made_again() {
    let rig = Rig::start("").await;
    let database = &rig.app.parts.database;
    for statements in 0.. {
        let ids: Vec<_> = (0..4)
            .map(|number| format!("c{statements}-{number}"))
            .collect();
        database.faults().plan(Fault::LosesOneAnswer, statements);
        join_all(ids.iter().map(|id| rig.grant(id, Value::Null))).await;
        if database.faults().is_planned() {
            return assert!(statements > 10);
        }
        let twice = "SELECT customer_id FROM actions GROUP BY customer_id HAVING count(*) > 1";
        assert_eq!(rig.sql(twice).await, [""; 0]);
    }
}

#[tokio::test]
async fn a_label_takes_no_freed_claim() {
    let rig = Rig::start("").await;
    for id in ["holder", "guest"] {
        rig.link_account(id, "active").await.ok();
    }
    rig.admin("DELETE /v1/customers/holder/claims").await.ok();
    rig.label("guest", "Amber").await.ok();
    assert_eq!(rig.pro("holder").await, "yes active");
}
