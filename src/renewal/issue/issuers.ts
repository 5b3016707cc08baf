// The way to a CA. Whatever orders a certificate comes through here, and so past the CA's pause and the budget.
import { mayBeAccountFault, type Session } from '../../acme/account.ts';
import { orderSlot } from '../../acme/issuance.ts';
import { orderRefusals } from '../../acme/policy.ts';
import { isAboutWholeCa } from '../../acme/problem.ts';
import type { Order } from '../../acme/resources.ts';
import type { Transport } from '../../acme/transport.ts';
import type { Context } from '../../base/context.ts';
import { AcmeError, codeOf, explain } from '../../base/errors.ts';
import type { Solvers } from '../../challenges/solvers.ts';
import type { Hooks } from '../../hooks/hooks.ts';
import { withoutWildcard } from '../../pki/names.ts';
import type { Notes } from '../../store/store.ts';
import { heldUntil, readHold, saveHold } from '../plan/hold.ts';
import type { CertificateSpec, NetworkSettings, Target } from '../settings.ts';
import { authorize, type OrderRequest, Tally } from './authorize.ts';
import { Budget } from './budget.ts';
import type { CaClock } from './ca-clock.ts';
import type { Connections } from './connections.ts';
import type { OrderCommands } from './order-commands.ts';
import type { Sessions } from './sessions.ts';

/** One account at one CA, ready to order for one certificate. */
export interface Issuer {
  session: Session;
  budget: Budget;
  /** Places an order and passes its challenges. Nothing is issued yet. */
  authorize(request: OrderRequest): Promise<Order>;
}

interface Parts {
  connections: Connections;
  sessions: Sessions;
  solvers: Solvers;
  orderCommands: OrderCommands;
  notes: Notes;
  clock: CaClock;
}

interface Use {
  hooks: Hooks;
  force?: boolean;
  tally?: Tally;
}

export class Issuers {
  readonly #parts: Parts;

  constructor(parts: Parts) {
    this.#parts = parts;
  }

  /** Reaches a CA, unless it has asked for a pause, and compares our clock with its own. */
  reach(target: Target<NetworkSettings>): Promise<Transport> {
    const { connections, clock } = this.#parts;
    return this.#heedingPauses(target, async () => {
      const transport = await connections.transport(target);
      clock.compare(transport.clockOffset);
      return transport;
    });
  }

  /** Certificates with the same names take turns. If the account turns out to need mending, the task runs again. */
  use<T>(spec: CertificateSpec, use: Use, context: Context, task: (issuer: Issuer) => Promise<T>): Promise<T> {
    return this.#parts.solvers.slots.run([orderSlot(spec.names)], () =>
      this.#heedingPauses(spec, () =>
        this.#withSession(spec, (session) => task(this.#issuer(spec, session, use, context))),
      ),
    );
  }

  async #heedingPauses<T>({ ca }: Target<unknown>, task: () => Promise<T>): Promise<T> {
    const { notes, clock } = this.#parts;
    await obeyCaPause(notes, ca.directoryUrl, clock.now());
    return task().catch(async (error: unknown) => {
      const [at, until] = [clock.now(), (error instanceof AcmeError && error.retryAt?.getTime()) || 0];
      if (error instanceof AcmeError && isAboutWholeCa(error) && until > at) {
        await saveHold(notes, { scope: ca.directoryUrl, reason: error.message, at, until });
      }
      throw error;
    });
  }

  async #withSession<T>(spec: CertificateSpec, task: (session: Session) => Promise<T>): Promise<T> {
    const { sessions } = this.#parts;
    const session = await sessions.open(spec);
    try {
      return await task(session);
    } catch (error) {
      if (!mayBeAccountFault(error)) throw error;
      const verified = await sessions.open(spec, { verify: true }).catch((failure: unknown) => {
        throw codeOf(failure) === 'no-account' ? failure : error;
      });
      if (verified.url === session.url && !(verified.created && !session.created)) throw error;
      return task(verified);
    }
  }

  #issuer(
    spec: CertificateSpec,
    session: Session,
    { hooks, force, tally = new Tally() }: Use,
    context: Context,
  ): Issuer {
    const { connections, solvers, orderCommands, notes, clock } = this.#parts;
    const { alias, settings, ca } = spec;
    const orderLimit = settings.orderLimit ?? ca.orderLimit;
    const budget = new Budget(
      notes,
      { directoryUrl: ca.directoryUrl, account: session.url, orderLimit, alias, force },
      context,
    );
    const prove = async (request: OrderRequest): Promise<Order> => {
      // Nothing is stopped for an order that will not be placed.
      await obeyCaPause(notes, ca.directoryUrl, clock.now());
      await budget.check(request.names, request.isInWindow === true);
      // A CA's rules change, so what we know of them only warns.
      for (const refusal of orderRefusals(ca, { ...settings, names: request.names }))
        context.log.warn(explain(refusal));
      tally.hasDisturbed ||= settings.beforeOrder !== undefined;
      await orderCommands.before(spec, context);
      return solvers.use({ settings, ca, names: request.names, http: connections.http(settings) }, context, (solver) =>
        authorize(request, { session, settings, solver, slots: solvers.slots, hooks, budget, tally }, context),
      );
    };
    // Orders that share a name take turns, so that the budget hears of one's failure before the next begins.
    const turns = ({ names }: OrderRequest): string[] => names.map((name) => `name ${withoutWildcard(name)}`);
    return { session, budget, authorize: (request) => solvers.slots.run(turns(request), () => prove(request)) };
  }
}

async function obeyCaPause(notes: Notes, directoryUrl: string, now: number): Promise<void> {
  const hold = await readHold(notes, directoryUrl);
  if (!hold || heldUntil(hold, directoryUrl, now) <= now) return;
  throw new AcmeError('refused', `the CA was not asked, since it wants a pause: ${hold.reason}`, {
    retryAt: new Date(hold.until),
  });
}
