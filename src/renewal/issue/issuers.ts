// The way to a CA. Whatever orders a certificate comes through here, and so past the CA's pause and the budget.
import { mayBeAccountFault, type Session } from '../../acme/account.ts';
import { type AuthorizeOptions, authorizeOrder, orderSlot } from '../../acme/issuance.ts';
import { orderRefusals } from '../../acme/policy.ts';
import { describeProblem, isAboutWholeCa } from '../../acme/problem.ts';
import { type Order, ProgressSchema } from '../../acme/resources.ts';
import type { ChallengeObserver } from '../../acme/solve.ts';
import type { Proof } from '../../acme/solver.ts';
import type { Transport } from '../../acme/transport.ts';
import { type Context, uninterruptible } from '../../base/context.ts';
import { AcmeError, codeOf } from '../../base/errors.ts';
import { tryJson } from '../../base/json.ts';
import { SECOND } from '../../base/time.ts';
import type { ChallengeEvent } from '../../hooks/events.ts';
import type { Hooks } from '../../hooks/hooks.ts';
import { withoutWildcard } from '../../pki/names.ts';
import type { Notes } from '../../store/store.ts';
import { heldUntil, readHold, saveHold } from '../plan/hold.ts';
import type { CertificateSpec, NetworkSettings, Target } from '../settings.ts';
import { Budget, type BudgetedOrder } from './budget.ts';
import type { CaClock } from './ca-clock.ts';
import { newTally, type Tally } from './failure.ts';
import type { Network } from './network.ts';
import type { OrderCommands } from './order-commands.ts';

export interface OrderRequest extends BudgetedOrder {
  /** The renewal id of the certificate that it succeeds. */
  replaces?: string;
  /** Let's Encrypt does not count these two kinds of renewal against an account's 300 orders, so neither do we. */
  hasSameNames?: boolean;
  isInWindow?: boolean;
  /** Prove control again even where the CA remembers an earlier proof. */
  revalidate?: boolean;
}

/** One account at one CA, ready to order for one certificate. */
export interface Issuer {
  session: Session;
  budget: Budget;
  /** Places an order and passes its challenges. Nothing is issued yet. */
  authorize(request: OrderRequest): Promise<Order>;
}

interface IssuerDependencies extends Omit<Network, 'issuers'> {
  orderCommands: OrderCommands;
  notes: Notes;
  clock: CaClock;
}

interface IssuerOptions extends Pick<OrderRequest, 'revalidate'> {
  hooks: Hooks;
  force?: boolean;
  tally?: Tally;
}

export class Issuers {
  readonly #dependencies: IssuerDependencies;

  constructor(dependencies: IssuerDependencies) {
    this.#dependencies = dependencies;
  }

  /** Reaches a CA, unless it has asked for a pause, and compares our clock with its own. */
  reach(target: Target<NetworkSettings>): Promise<Transport> {
    return this.#obeyingPause(target, async () => {
      const transport = await this.#dependencies.connections.transport(target);
      this.#dependencies.clock.compare(transport.clockOffset);
      return transport;
    });
  }

  /** Certificates with the same names take turns. If the account turns out to need mending, the task runs again. */
  use<T>(
    spec: CertificateSpec,
    options: IssuerOptions,
    context: Context,
    task: (issuer: Issuer) => Promise<T>,
  ): Promise<T> {
    const { sessions, solvers } = this.#dependencies;
    const withAccount = async (): Promise<T> => {
      const session = await sessions.open(spec);
      return task(this.#issuer(spec, session, options, context)).catch(async (error: unknown) => {
        if (!mayBeAccountFault(error)) throw error;
        const verified = await sessions.open(spec, { verify: true }).catch((failure: unknown) => {
          throw codeOf(failure) === 'no-account' ? failure : error;
        });
        if (verified.url === session.url && !(verified.created && !session.created)) throw error;
        return task(this.#issuer(spec, verified, options, context));
      });
    };
    return solvers.slots.run([orderSlot(spec.names)], () => this.#obeyingPause(spec, withAccount));
  }

  /** A Retry-After that is about the whole CA is stored, so that only one of our certificates has to hear it. */
  async #obeyingPause<T>({ ca: { directoryUrl: scope } }: Target<unknown>, task: () => Promise<T>): Promise<T> {
    const { notes, clock } = this.#dependencies;
    await throwIfCaPaused(notes, scope, clock.now());
    return task().catch(async (error: unknown) => {
      if (error instanceof AcmeError && isAboutWholeCa(error) && Number(error.retryAt) > clock.now()) {
        await saveHold(notes, { scope, reason: error.message, at: clock.now(), until: Number(error.retryAt) });
      }
      throw error;
    });
  }

  #issuer(spec: CertificateSpec, session: Session, options: IssuerOptions, context: Context): Issuer {
    const { connections, solvers, orderCommands, notes, clock } = this.#dependencies;
    const { hooks, force, tally = newTally() } = options;
    const { alias, settings, ca } = spec;
    const { directoryUrl, isStaging } = ca;
    const orderLimit = settings.orderLimit ?? ca.orderLimit;
    const budget = new Budget(
      notes,
      { directoryUrl, isStaging, account: session.url, orderLimit, alias, force },
      context,
    );

    const authorize = async (request: OrderRequest): Promise<Order> => {
      const { names, replaces, revalidate = options.revalidate && tally.ordersPlaced === 0 } = request;
      // No service is stopped for an order that will not be placed.
      await throwIfCaPaused(notes, directoryUrl, clock.now());
      await budget.check(request, isExempt(request, replaces));
      // A CA's rules change, so what we know of them only warns.
      for (const refusal of orderRefusals(ca, { ...settings, names })) context.log.warn(context.log.describe(refusal));
      tally.ranBeforeOrder ||= settings.beforeOrder !== undefined;
      await orderCommands.before(spec, context);

      const { profile, validationTimeout, notAfter: lifetime } = settings;
      // Whole seconds, as a certificate has them.
      const notAfter = lifetime ? new Date(Math.floor((clock.now() + lifetime) / SECOND) * SECOND) : undefined;
      const order = { replaces, revalidate, profile, notAfter, validationTimeout, slots: solvers.slots };
      const { observer, ...counting } = countingIn(budget, tally, request, hooks, context);
      const diagnosing = { observer: { ...observer, diagnose: diagnoser(spec, session, context) } };
      return solvers.use({ settings, ca, names, http: connections.http(settings) }, context, (solver) =>
        authorizeOrder(session, names, { ...order, ...counting, ...diagnosing, solver }, context).finally(() =>
          budget.releaseOrder(),
        ),
      );
    };
    // Orders that share a name take turns, so that the budget hears of one's failure before the next begins.
    const turns = ({ names }: OrderRequest): string[] => names.map((name) => `name ${withoutWildcard(name)}`);
    return { session, budget, authorize: (request) => solvers.slots.run(turns(request), () => authorize(request)) };
  }
}

async function throwIfCaPaused(notes: Notes, directoryUrl: string, now: number): Promise<void> {
  const hold = await readHold(notes, directoryUrl);
  if (!hold || heldUntil(hold, directoryUrl, now) <= now) return;
  const message = `the CA was not asked, since it wants a pause: ${hold.reason}`;
  throw new AcmeError('refused', message, { retryAt: new Date(hold.until) });
}

/** The CA's renewal window counts only if the order says what it `replaces`. */
function isExempt({ hasSameNames, isInWindow }: OrderRequest, replaces: string | undefined): boolean {
  return Boolean(hasSameNames || (isInWindow && replaces));
}

function diagnoser({ settings, ca }: Target, session: Session, context: Context): ChallengeObserver['diagnose'] {
  return async (rejection) => {
    const { diagnose } = await import('../../challenges/diagnosis/diagnose.ts');
    const directory = await session.transport.directory(context).catch(() => undefined);
    const identities = directory?.meta?.caaIdentities ?? [];
    return diagnose(rejection, settings, { ...ca, identities, accountUrl: session.url }, context);
  };
}

/** The callbacks by which each order passes the budget first, and each failed validation is counted. */
function countingIn(
  budget: Budget,
  tally: Tally,
  request: OrderRequest,
  hooks: Hooks,
  context: Context,
): Required<Pick<AuthorizeOptions, 'admit' | 'placed' | 'observer'>> {
  const notPresented = ({ domain }: { domain: string }): void => {
    tally.failedDomains.add(domain);
    tally.hasSolverFailed = true;
  };
  const observer = challengeHooks(hooks, context, notPresented);
  return {
    admit: ({ replaces }) => budget.reserveOrder(request, isExempt(request, replaces)),
    placed(): void {
      budget.keepOrder();
      tally.ordersPlaced++;
    },
    observer: {
      ...observer,
      notPresented,
      undecided: ({ domain }) => void tally.failedDomains.add(domain),
      async rejected(proof, reply): Promise<void> {
        tally.failedDomains.add(proof.domain);
        const problem = tryJson(ProgressSchema, reply)?.error;
        await budget
          .countFailedValidation(proof.domain, problem && describeProblem(problem))
          .finally(() => observer.rejected(proof, reply));
      },
    },
  };
}

/** Tells the user's hooks of challenges, as dehydrated does. */
export function challengeHooks(
  hooks: Hooks,
  context: Context,
  onNotPresented?: (event: ChallengeEvent) => void,
): ChallengeObserver {
  const toEvent = ({ challenge: _, keyAuthorization: __, ...event }: Proof): ChallengeEvent => event;
  return {
    async presented(proofs) {
      await hooks.emit('deployChallenge', proofs.map(toEvent), context, onNotPresented);
    },
    rejected: ({ domain }, reply) => hooks.announce('invalidChallenge', { domain, reply }, context),
    cleanedUp: (proofs) => hooks.emitToAll('cleanChallenge', proofs.map(toEvent), uninterruptible(context)),
  };
}
