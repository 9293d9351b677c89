use super::*;

#[tokio::test]
async fn the_overview_counts_guests_and_a_purchase_that_a_signed_in_customer_has_too_once() {
    let rig = Rig::start("").await;
    let keys = rig.microsoft.keys("active").await;
    let guest = rig.guest(&keys).await;
    rig.guest(&rig.microsoft.subscriber("b", json!({})).await)
        .await;
    let desk = Desk::at(&rig).await;
    assert_says(
        &desk.read("").await,
        &["2 customers", "2 guests", "2 paying"],
        &["count it once"],
    );

    rig.link("alice", &keys).await.ok();
    assert_says(
        &desk.read("").await,
        &["3 customers", "For 1 of those", "2 paying"],
        &["3 paying"],
    );
    let same = format!("{guest} has the same purchase");
    assert_says(&desk.read("/customer?id=alice").await, &[&same], &[]);
    assert_says(
        &desk.read("/action?verb=erase&id=alice").await,
        &[&same],
        &[],
    );
    assert_says(
        &desk.read(&format!("/customer?id={guest}")).await,
        &["Guest"],
        &["alice"],
    );
}

#[tokio::test]
async fn a_merge_is_previewed_and_then_done_once() {
    let rig = Rig::start("").await;
    rig.link_account("anonymous", "active").await.ok();
    rig.link_account("alice", "active").await.ok();
    let desk = Desk::at(&rig).await;
    let fields = "verb=merge&id=alice&target=anonymous";
    let preview = desk.read(&format!("/action?{fields}")).await;
    assert_says(
        &preview,
        &["in place of no access (claimed)", "1 Store account"],
        &["shorten"],
    );
    assert_eq!(rig.pro("alice").await, "no claimed");

    let form = format!("{}&reason=ticket", desk.prepare(fields).await);
    for _ in 0..2 {
        assert_says(
            &desk.send("/action", &form).await,
            &["✓", "Merged in", "Former id"],
            &[],
        );
    }
    assert_says(
        &desk.read(&format!("/action?{fields}")).await,
        &["one already"],
        &[],
    );
    assert_says(
        &desk.read("/action?verb=erase&id=alice").await,
        &["former id anonymous is erased too"],
        &[],
    );
}
