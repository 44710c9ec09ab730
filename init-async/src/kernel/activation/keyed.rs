//! Finding the store in which a keyed component belongs.

use std::{slice, sync::Arc};

use init_core::{ComponentId, TypeKey};

use super::{
    Asker, Inputs, activate, activate_in_place, admission,
    waiting::{Ended, Source},
};
use crate::{
    error::{Error, ErrorKind},
    kernel::{
        generation::{Planned, Question, Resolved, Values},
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
    taker: &mut Inputs,
    at: usize,
) -> Result<(), Error> {
    let key = match (asker.place, component.descriptor.keyed_by()) {
        (Place::Key(key), Some(ty)) if key.ty == ty => key.clone(),
        (Place::Request(request), Some(ty)) => match request.key_store(ty) {
            Some(key) => key,
            // This only gives the error. A component that has been removed no longer names its key.
            None if component.node.is_closed() => {
                return activate_in_place(asker, component, None, taker, at);
            }
            None => {
                let found = lease_key(asker, request, ty, component, taker, at);
                let Some(key) = found.map_err(|error| error.through(&component.descriptor))? else {
                    return Ok(());
                };
                key
            }
        },
        _ => return Err(admission::no_scope(&component.descriptor)),
    };
    let is_exclusive = component.definition.extras().is_exclusive;
    if (asker.place.is_request() && !key.has_room())
        || (is_exclusive && !key.earlier_gone.is_cancelled())
    {
        let target = Target {
            activation: ActivationId::next(),
            component: component.id,
        };
        let wait = async move {
            key.room().await;
            if is_exclusive {
                key.earlier_gone.cancelled().await;
            }
            Ended::AskAgain
        };
        taker.wait_for(asker, at, target, Source::Turn(Box::pin(wait)));
        return Ok(());
    }
    let home = asker.generation.home_of(component.id);
    let in_key = Asker {
        place: Place::Key(&key),
        generation: home.unwrap_or(asker.generation),
        ..*asker
    };
    asker
        .host
        .runtime
        .enter(|| activate_in_place(&in_key, component, None, taker, at))?;
    if asker.place.is_request() && taker.has_last_value() {
        key.mark_served();
    }
    Ok(())
}

/// `None` if the key has to be waited for. `taker` then asks for `component` again once it is there.
fn lease_key(
    asker: &Asker<'_>,
    request: &Request,
    ty: TypeKey,
    component: &Planned,
    taker: &mut Inputs,
    at: usize,
) -> Result<Option<Arc<KeyStore>>, Error> {
    let mut needs = component.descriptor.needs().iter().zip(&component.links);
    let found = needs
        .find(|(need, _)| need.is_key())
        .zip(asker.generation.key_taker(ty));
    let (((need, link), take), name) = (
        found.ok_or_else(|| no_key(ty))?,
        component.descriptor.name(),
    );
    let &[giver] = link.targets() else {
        return Err(no_key(ty));
    };
    request.admit(asker.generation, &[giver])?;
    let mut unleased = Unleased::new(request, giver);
    activate(asker, asker.generation.component(giver), None, taker, at)?;
    if !taker.has_last_value() {
        taker.ask_after_key(at, component.id);
        return Ok(None);
    }
    let mut values: Values = taker.values.pop().into_iter().collect();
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
            name,
            format!("the `Clone`, `Eq` or `Hash` of `{ty}` panicked"),
        )
    })?;
    unleased.0 = None;
    Ok(Some(request.keep_lease(lease)))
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
