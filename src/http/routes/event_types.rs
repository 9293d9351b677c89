//! The events in the OpenAPI document: a schema for each type, their union, and the `webhooks` section.

use strum::VariantNames;
use utoipa::PartialSchema;
use utoipa::openapi::path::{HttpMethod, OperationBuilder, ParameterBuilder, ParameterIn};
use utoipa::openapi::request_body::RequestBodyBuilder;
use utoipa::openapi::schema::{AllOfBuilder, Discriminator, OneOfBuilder};
use utoipa::openapi::{
    Content, ObjectBuilder, OpenApi, PathItem, PathsBuilder, Ref, RefOr, Required, Response,
    Schema, Type,
};

use crate::domain::events::{Event, EventData, EventDetail, TEST_EVENT};

const ABOUT_A_CUSTOMER: &str = "CustomerEventData";

pub fn add_to(api: &mut OpenApi) {
    let schemas = &mut api.components.get_or_insert_default().schemas;
    schemas.insert(ABOUT_A_CUSTOMER.into(), data_about_a_customer());
    let mut union = OneOfBuilder::new().description(Some(
        "Later releases may add types, so pass over those that you do not know.",
    ));
    let mut mapping = Vec::new();
    let mut webhooks = PathsBuilder::new();
    for (kind, data) in data_by_type() {
        let name = schema_name(kind);
        let reference = Ref::from_schema_name(&name);
        schemas.insert(name, event_of(kind, data));
        mapping.push((kind, reference.ref_location.clone()));
        union = union.item(reference.clone());
        webhooks = webhooks.path(kind, delivery_of(kind, reference));
    }
    let union = union.discriminator(Some(Discriminator::with_mapping("type", mapping)));
    schemas.insert("Event".into(), union.into());
    api.webhooks = Some(webhooks.build());
}

/// Each event type, with the schema of its `data`. Names and schemas can be zipped, since both are in the order in
/// which the variants are declared.
fn data_by_type() -> Vec<(&'static str, AllOfBuilder)> {
    let common = |name| AllOfBuilder::new().item(Ref::from_schema_name(name));
    let mut all = Vec::new();
    if let RefOr::T(Schema::OneOf(details)) = EventDetail::schema() {
        for (&kind, detail) in EventDetail::VARIANTS.iter().zip(details.items) {
            let mut data = common(match kind {
                "purchase.refunded" => "EventData",
                _ => ABOUT_A_CUSTOMER,
            });
            // Leave out an object without properties, which code generators read as one that must be empty.
            if !matches!(&detail, RefOr::T(Schema::Object(it)) if it.properties.is_empty()) {
                data = data.item(detail);
            }
            all.push((kind, data));
        }
    }
    all.push((TEST_EVENT, common("EventData")));
    all
}

/// `EventData` with a `customer_id` that is never null. It is a separate schema, since code generators cannot narrow a
/// property in an `allOf`.
fn data_about_a_customer() -> RefOr<Schema> {
    let mut data = EventData::schema();
    if let RefOr::T(Schema::Object(object)) = &mut data {
        object
            .properties
            .insert("customer_id".into(), String::schema());
    }
    data
}

/// `entitlement.changed` gives `EntitlementChangedEvent`.
fn schema_name(kind: &str) -> String {
    let mut name = String::new();
    for word in kind.split('.').chain(["event"]) {
        let mut letters = word.chars();
        name.extend(letters.next().map(|first| first.to_ascii_uppercase()));
        name.extend(letters);
    }
    name
}

fn event_of(kind: &str, data: AllOfBuilder) -> RefOr<Schema> {
    let mut event = Event::schema();
    if let RefOr::T(Schema::Object(envelope)) = &mut event {
        let only_kind = ObjectBuilder::new()
            .schema_type(Type::String)
            .enum_values(Some([kind]));
        envelope.properties.insert("type".into(), only_kind.into());
        envelope.properties.insert("data".into(), data.into());
    }
    event
}

fn delivery_of(kind: &str, event: Ref) -> PathItem {
    let body = RequestBodyBuilder::new()
        .required(Some(Required::True))
        .content("application/json", Content::new(Some(event)));
    let mut operation = OperationBuilder::new()
        .operation_id(Some(format!("on_{}", kind.replace('.', "_"))))
        .summary(Some(format!(
            "A delivery of {kind}, signed by the Standard Webhooks specification"
        )))
        .request_body(Some(body.build()))
        .response(
            "2XX",
            Response::new("Taken. After any other answer, it is sent again"),
        );
    for name in ["webhook-id", "webhook-timestamp", "webhook-signature"] {
        let header = ParameterBuilder::new()
            .name(name)
            .parameter_in(ParameterIn::Header);
        operation = operation.parameter(
            header
                .required(Required::True)
                .schema(Some(String::schema())),
        );
    }
    PathItem::new(HttpMethod::Post, operation)
}
