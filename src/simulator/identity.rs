//! The one tenant and app that the simulator knows, and the audiences of its tokens.

pub const TENANT_ID: &str = "51317a70-0000-4000-8000-00000000000a";
pub const CLIENT_ID: &str = "51317a70-0000-4000-8000-00000000000b";
pub const CLIENT_SECRET: &str = "simulated-client-secret";
pub const FEDERATED_TOKEN: &str = "simulated-federated-token";
pub const IDENTITY_CLIENT_ID: &str = "51317a70-0000-4000-8000-00000000000c";
pub const IDENTITY_HEADER: &str = "simulated-identity-header";
pub const IDENTITY_TOKEN: &str = "simulated-identity-token";
pub const APPLICATION_ID: &str = "9NSIMAPP0001";

pub const STORE_AUDIENCE: &str = "https://onestore.microsoft.com";
pub const ANALYTICS_AUDIENCE: &str = "https://manage.devcenter.microsoft.com";
