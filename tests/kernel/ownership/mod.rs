//! Who owns an instance, and when a request scope disposes it.

mod closing;
mod failed_owners;
mod on_open;
mod passed_through;
mod scope_slots;
mod scopes;
mod separate_scopes;
mod services;
