// Setting and removing records through a provider, so that neither a kill nor an outage leaves one behind for good.
import { type Context, uninterruptible } from '../../base/context.ts';
import { AcmeError, codeOf, explain, toAcmeError } from '../../base/errors.ts';
import type { OpenChallenges } from '../open-challenges.ts';
import { type Displaced, type LookUpDependencies, displacedValue } from './duckdns-value.ts';
import type { DnsProvider, TxtRecord } from './provider.ts';
import { duckDnsSlot } from './providers/duckdns.ts';

const idOf = ({ name, value }: TxtRecord): string => `dns ${name} ${value}`;

/** The provider said no. After an outage or an interrupt, by contrast, the record may be there. */
export function isRefusal(error: unknown): boolean {
  return ['refused', 'challenge-failed', 'invalid-input', 'wrong-clock'].includes(codeOf(error) ?? '');
}

export class Records {
  readonly #provider: DnsProvider;
  readonly #open: OpenChallenges;
  readonly #lookUp: LookUpDependencies;
  /** `displaced` is the DuckDNS value that a record took the place of. */
  readonly #added = new Map<TxtRecord, { displaced: Displaced; wasRefused?: boolean }>();

  constructor(provider: DnsProvider, open: OpenChallenges, lookUp: LookUpDependencies) {
    this.#provider = provider;
    this.#open = open;
    this.#lookUp = lookUp;
  }

  /** `domain` is the name that the record proves. Call `remove` even if this fails. */
  async add(record: TxtRecord, domain: string, context: Context): Promise<void> {
    const displaced = await this.#displacedBy(record, context);
    await this.#open.add(idOf(record), { kind: 'dns', provider: this.#provider.name, domain, ...record });
    this.#added.set(record, { displaced });
    try {
      await this.#provider.add(record, { signal: context.signal });
    } catch (error) {
      this.#added.set(record, { displaced, wasRefused: isRefusal(error) });
      throw error;
    }
  }

  async remove(record: TxtRecord, context: Context): Promise<void> {
    const added = this.#added.get(record);
    if (!added) return;
    this.#added.delete(record);
    const withdraw = async (): Promise<void> =>
      this.#withdraw(
        record,
        added.displaced.isHidden ? await this.#displacedBy(record, uninterruptible(context)) : added.displaced,
      );
    await this.#open.remove(idOf(record), () =>
      withdraw().catch((error: unknown) => {
        // Credentials that could not add the record would fail to remove it on every later run.
        if (!added.wasRefused) throw error;
        context.log.debug(`could not clean up a challenge: ${explain(error)}`);
      }),
    );
  }

  async removeLeftover(record: TxtRecord, context: Context): Promise<void> {
    await this.#withdraw(record, await this.#displacedBy(record, context));
  }

  async #displacedBy({ name }: TxtRecord, context: Context): Promise<Displaced> {
    const subdomain = duckDnsSlot(name);
    return subdomain ? displacedValue(subdomain, this.#lookUp, context) : {};
  }

  async #withdraw({ name, value }: TxtRecord, { value: displaced }: Displaced): Promise<void> {
    if (!displaced) return this.#provider.remove({ name, value });
    try {
      await this.#provider.add({ name, value: displaced }, {});
    } catch (cause) {
      const { code, message } = toAcmeError(cause);
      const hint = `The next run tries again to put back your value ${JSON.stringify(displaced)}.`;
      throw new AcmeError(code, message, { hint, cause });
    }
  }
}
