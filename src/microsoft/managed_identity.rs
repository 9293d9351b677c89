//! A token from Azure's managed identity, which the Entra app accepts in place of a secret.

use reqwest::RequestBuilder;
use serde::Deserialize;
use tokio::time::Instant;

use super::reply::Reply;
use super::{Failure, Fault};
use crate::domain::time::Time;
use crate::net::outbound;
use crate::settings;

const EXCHANGE_AUDIENCE: &str = "api://AzureADTokenExchange";

pub struct ManagedIdentity {
    settings: settings::ManagedIdentity,
    http: reqwest::Client,
}

impl ManagedIdentity {
    pub fn new(settings: settings::ManagedIdentity) -> anyhow::Result<Self> {
        // A proxy cannot reach the endpoint, and must not see the token.
        let http = outbound::Clients::to([&settings.endpoint.0])?
            .builder()
            .no_proxy()
            .build()?;
        Ok(Self { settings, http })
    }

    /// Fetches the identity's token. Azure caches it, so this service does not.
    pub(super) async fn token(&self, now: Time, deadline: Instant) -> Result<String, Failure> {
        #[derive(Deserialize)]
        struct Granted {
            access_token: String,
        }

        let unreachable = |error| {
            let cause = outbound::cause(error);
            Fault::NoConnection.because(format!(
                "microsoft.managed_identity.endpoint did not answer: {cause}"
            ))
        };
        let request = self.request().timeout(deadline - Instant::now());
        let response = request.send().await.map_err(unreachable)?;
        let mut reply = Reply::head(response.status(), response.headers(), now);
        reply.body = outbound::read_body(response, 1 << 20)
            .await
            .map_err(unreachable)?
            .unwrap_or_default();

        let status = reply.status.as_u16();
        let answered = format!("microsoft.managed_identity.endpoint answered HTTP {status}");
        match status {
            200..300 => match reply.json() {
                Ok(Granted { access_token }) => Ok(access_token),
                Err(_) => Err(reply.invalid(&format!("{answered} without a token"))),
            },
            // Azure gives these statuses while the endpoint is starting or busy.
            404 | 410 | 429 | 500.. => Err(Fault::ServerError.because(answered)),
            _ => Err(Fault::Refused(status).because(format!(
                "{answered}. Check its header, and that client_id is that of an identity assigned to this resource"
            ))),
        }
    }

    fn request(&self) -> RequestBuilder {
        let settings = &self.settings;
        let request = self.http.get(settings.endpoint.0.clone()).query(&[
            ("resource", EXCHANGE_AUDIENCE),
            ("client_id", &settings.client_id),
        ]);
        match &settings.header {
            Some(header) => request
                .query(&[("api-version", "2019-08-01")])
                .header("x-identity-header", header.expose()),
            None => request
                .query(&[("api-version", "2018-02-01")])
                .header("metadata", "true"),
        }
    }
}
