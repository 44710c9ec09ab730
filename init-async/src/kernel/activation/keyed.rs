//! Finding the store in which a keyed component belongs.

use std::{slice, sync::Arc};

use init_core::{ComponentId, TypeKey};

use super::{
    Activated, Asker, Demand, Failure, activate, failure,
    steps::activate_here,
    waiting::{Arrival, Ended, Wait},
};
use crate::{
    error::{Error, ErrorKind},
    instance::Input,
    kernel::{
        generation::{Planned, Question, Resolved},
        host::Target,
        scope_manager::{KeyStore, Place, Request},
        store::ActivationId,
    },
    rt::catch_panic,
};

/// As [`activate`], for a keyed component. Its key is the first thing that a request must have for it.
pub(super) fn activate_keyed(
    asker: &Asker<'_>,
    component: &Planned,
    mut demand: Demand<'_>,
) -> Result<Activated, Failure> {
    let key = match (asker.place, component.descriptor.keyed_by()) {
        (Place::Key(key), Some(ty)) if key.ty == ty => key.clone(),
        (Place::Request(request), Some(ty)) => match request.key_store(ty) {
            Some(key) => key,
            // This only gives the error. A component that has been removed no longer names its key.
            None if component.node.is_closed() => return activate_here(asker, component, demand),
            None => match lease_key(asker, request, ty, component, &mut demand) {
                Ok(KeyTaken::Store(key)) => key,
                Ok(KeyTaken::After(wait)) => return Ok(Activated::Wait(wait)),
                Err(failure) => return Err(failure.through(&component.descriptor)),
            },
        },
        _ => return Err(failure::no_scope(component)),
    };
    let is_exclusive = component.definition.extras().is_exclusive;
    if (asker.place.is_request() && !key.has_room())
        || (is_exclusive && !key.earlier_gone.is_cancelled())
    {
        let target = Target {
            activation: ActivationId::next(),
            component: component.id,
        };
        let may_begin = Box::pin(async move {
            key.room().await;
            if is_exclusive {
                key.earlier_gone.cancelled().await;
            }
            Ended::AskAgain
        });
        return Ok(Activated::Wait(Wait::new(
            target,
            Arrival::Later(may_begin),
        )));
    }
    let generation = asker
        .generation
        .home_of(component.id)
        .unwrap_or(asker.generation);
    let in_key = Asker {
        place: Place::Key(&key),
        generation,
        ..*asker
    };
    let activated = asker
        .host
        .runtime
        .enter(|| activate_here(&in_key, component, demand))?;
    if asker.place.is_request() && matches!(activated, Activated::Instance(_)) {
        key.mark_served();
    }
    Ok(activated)
}

enum KeyTaken {
    Store(Arc<KeyStore>),
    /// The key itself has to be waited for. The dependent then asks for the keyed component again.
    After(Wait),
}

/// Activates the component that gives the request's key, and leases the store of that key.
fn lease_key(
    asker: &Asker<'_>,
    request: &Request,
    ty: TypeKey,
    component: &Planned,
    demand: &mut Demand<'_>,
) -> Result<KeyTaken, Failure> {
    let mut needs = component.descriptor.needs().iter().zip(&component.links);
    let (need, link) = needs
        .find(|(need, _)| need.is_key())
        .ok_or_else(|| no_key(ty))?;
    let take = asker.generation.key_taker(ty).ok_or_else(|| no_key(ty))?;
    let &[giver] = link.targets() else {
        return Err(no_key(ty).into());
    };
    if !request.admit(asker.generation, &[giver]) {
        return Err(Failure::Overtaken(asker.generation.number));
    }
    let mut unleased = Unleased::new(request, giver);
    let for_key = Demand {
        purpose: None,
        owned: demand.owned,
        ..*demand
    };
    let value = match activate(asker, asker.generation.component(giver), for_key)? {
        Activated::Instance(value) => value,
        Activated::Wait(mut wait) => {
            // A key may itself be keyed. The outermost component is the one that was wanted.
            wait.for_keyed = Some(component.id);
            return Ok(KeyTaken::After(wait));
        }
    };
    let mut values = [Input::new(value)];
    let question = Question {
        asker: None,
        needs: slice::from_ref(need),
        links: slice::from_ref(link),
        purpose: None,
    };
    let key = take(&mut Resolved::new(
        asker.generation,
        question,
        asker.place.erased(),
        &mut values,
    ))?;
    // The panic's text may quote the key.
    let lease = catch_panic(move || request.manager.lease(ty, &*key)).map_err(|_| {
        Error::about(
            ErrorKind::Panic,
            component.descriptor.name(),
            format!("the `Clone`, `Eq` or `Hash` of `{ty}` panicked"),
        )
    })?;
    unleased.0 = None;
    Ok(KeyTaken::Store(request.keep_lease(lease)))
}

/// Keeps the request from being given another key while it takes this one. Unless that succeeds, it may be again.
struct Unleased<'a>(Option<(&'a Request, ComponentId)>);

impl<'a> Unleased<'a> {
    fn new(request: &'a Request, giver: ComponentId) -> Self {
        request.fix_key(giver);
        Self(Some((request, giver)))
    }
}

impl Drop for Unleased<'_> {
    fn drop(&mut self) {
        self.0
            .into_iter()
            .for_each(|(request, giver)| request.unfix_key(giver));
    }
}

fn no_key(ty: TypeKey) -> Error {
    Error::new(
        ErrorKind::Invalid,
        format!("there is no one `{ty}` to use as a key: declare it with `Component::per`"),
    )
}
