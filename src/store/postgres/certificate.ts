// One certificate of many hosts: a row in the database, and this host's whole copy of it.

import { thenAlways } from '../../base/concurrency.ts';
import type { Context } from '../../base/context.ts';
import { AcmeError } from '../../base/errors.ts';
import { SECOND } from '../../base/time.ts';
import { readDraft } from '../files/reader.ts';
import type { CertificateFolder } from '../host.ts';
import { keyAndCsrOf, type SetContents } from '../layout.ts';
import { isDeployOwed, parseState, type State } from '../state.ts';
import type { Lease, StoredCertificate } from '../store.ts';
import { mergeStates, received, sharedPart } from '../transitions.ts';
import type { RowLease } from './lease.ts';
import { compare, factsOfSet, inspectOwn, isInSync, mirrorRolloverKey, stageAt, stageShared } from './mirror.ts';
import type { Rows, SharedSet, Summary } from './rows.ts';

export class SharedCertificate implements StoredCertificate {
  readonly #local: StoredCertificate;
  readonly #alias: string;
  readonly #rows: Rows;
  readonly #context: Context;
  /** The directory URL in this host's settings. */
  readonly #ca: string | undefined;
  /** The serial of the database's certificate, if it is from another CA and so is not used here. */
  #declined: string | undefined;
  /** As last read or written. */
  #row: Summary | undefined;
  /** This host's set, if the database should have it. It is uploaded once the state's `live` describes it. */
  #upload: SharedSet | undefined;
  #lease: RowLease | undefined;
  /** After a lost lease, what this run knows is out of date. */
  #hasLostLease = false;

  constructor(local: StoredCertificate, rows: Rows, context: Context, ca?: string) {
    this.#ca = ca;
    this.#local = local;
    this.#alias = local.folder.paths.alias;
    this.#rows = rows;
    this.#context = context;
  }

  get folder(): CertificateFolder {
    return this.#local.folder;
  }

  get state(): State {
    return this.#local.state;
  }

  apply(transition: (state: State) => State): void {
    this.#local.apply(transition);
  }

  /** Brings this host's copy up to date with a row. `files` is the lease on the folder, if the caller has it. */
  async catchUp(row: Summary | undefined, files?: Lease): Promise<void> {
    this.#row = row;
    this.#upload = undefined;
    if (!isInSync(await inspectOwn(this.#local), row)) {
      await (files ? this.#mirror(files) : this.#local.lease(this.#context, (lease) => this.#mirror(lease)));
    } else if (row?.state !== undefined) this.#receive(this.#shared(), row.stamp);
    if (this.#row) await mirrorRolloverKey(this.#local, this.#rows.rolloverKey(this.#row));
  }

  async save(): Promise<void> {
    await this.#local.save();
    if (this.#hasLostLease || this.#lease?.isLost) return;
    if (this.#lease) await this.#share(this.#lease);
    else if (this.#hasUpload()) await this.#leased(this.#context, async () => {});
    else await this.#offerState();
    await this.#reportCopy();
  }

  async lease<T>(context: Context, task: (lease: Lease) => Promise<T>, ifBusy?: () => T): Promise<T> {
    await this.save();
    return this.#leased(context, task, ifBusy);
  }

  async saveRolloverKey(pem: string | undefined): Promise<void> {
    await this.#rows.swapRolloverKey(this.#alias, this.#row, pem);
    const row = await this.#rows.summary(this.#alias);
    this.#wrote({ sealed_rollover_key: row?.sealed_rollover_key });
    await this.#local.saveRolloverKey(pem && row && this.#rows.rolloverKey(row));
  }

  #leased<T>(context: Context, task: (lease: Lease) => Promise<T>, ifBusy?: () => T): Promise<T> {
    const lease = this.#rows.lease(this.#alias);
    const work = async (files: Lease): Promise<T> => {
      await this.catchUp(await this.#rows.summary(this.#alias), files);
      [this.#lease, this.#hasLostLease] = [lease, false];
      // The state comes first, so that the row never tells of an order whose key it has lost.
      const finish = (): Promise<void> =>
        this.save().then(() => this.#rows.keepOnlyDraft(lease, this.state.order?.timestamp).catch(() => {}));
      return thenAlways(task(this.#leaseOf(lease, files)), finish).finally(() => {
        [this.#lease, this.#hasLostLease] = [undefined, lease.isLost];
      });
    };
    return lease.hold(context, () => this.#local.lease(context, work, ifBusy), ifBusy);
  }

  #leaseOf(lease: RowLease, files: Lease): Lease {
    const [rows, alias] = [this.#rows, this.#alias];
    const staged = new Map<number, SetContents>();
    const draftAt = async (timestamp: number): Promise<SetContents> =>
      (await rows.draft(alias, timestamp)) ?? readDraft(this.folder.paths, timestamp);
    return {
      confirm: () => files.confirm().then(() => lease.renew()),
      draft: async (contents, now) => {
        // Hosts' clocks differ, and each set needs a timestamp of its own on all of them.
        const latest = Math.max(this.#row?.stamp ?? 0, this.state.order?.timestamp ?? 0);
        const timestamp = await files.draft(contents, Math.max(now, (latest + 1) * SECOND));
        await rows.addDraft(lease, alias, timestamp, contents);
        return timestamp;
      },
      readDraft: (timestamp) => draftAt(timestamp).then(keyAndCsrOf),
      stage: async (timestamp, more) => {
        const added = Object.entries(more).filter(([, content]) => content !== undefined);
        const contents = { ...(staged.get(timestamp) ?? (await draftAt(timestamp))), ...Object.fromEntries(added) };
        await stageAt(this.folder, files, timestamp, contents);
        staged.set(timestamp, contents);
      },
      publish: async (timestamp, transition) => {
        const contents = staged.get(timestamp);
        if (!contents) throw new AcmeError('system', `the set ${timestamp} has not been staged`);
        await files.confirm();
        // The database first: if this host ends in between, its next run fetches the set as any other host's does.
        await this.#publish(
          lease,
          { serial: factsOfSet(contents).serial, timestamp, contents },
          transition(this.state),
        );
        await files.publish(timestamp, transition);
      },
    };
  }

  async #mirror(files: Lease): Promise<void> {
    const { log } = this.#context;
    const { fetch, upload, decline } = await compare(this.#local, this.#rows, this.#ca, this.#context);
    const row = await this.#rows.summary(this.#alias);
    this.#row = row;
    this.#upload = upload;
    if (upload) return;
    // Another host has published between our two looks.
    if ((fetch ?? decline)?.serial !== row?.serial) return this.#mirror(files);
    if (decline && decline.serial !== this.#declined) {
      const message = `the database's certificate is not used here, since it is from another CA (${decline.ca})`;
      log.warn(log.advise(message, 'Give all hosts the same ca, or each CA a database of its own.'));
    }
    this.#declined = decline?.serial;
    if (fetch && !isInSync(await inspectOwn(this.#local), row)) {
      await stageShared(this.folder, files, fetch);
      await files.publish(fetch.timestamp, received(this.#shared(), fetch.timestamp));
      log.info('fetched the certificate from the database');
    } else if (row?.state !== undefined) this.#receive(this.#shared(), row.stamp);
  }

  /** A tree that meets the database for the first time may have a set, or an order in flight. */
  #hasUpload(): boolean {
    const isFirstOrder = this.#row?.state === undefined && this.state.order !== undefined;
    return isFirstOrder || (this.#upload !== undefined && this.#upload.serial === this.state.live?.serial);
  }

  async #share(lease: RowLease): Promise<void> {
    const { order, live } = this.state;
    if (order && this.#row?.state === undefined && !(await this.#rows.draft(this.#alias, order.timestamp))) {
      await this.#rows.addDraft(lease, this.#alias, order.timestamp, readDraft(this.folder.paths, order.timestamp));
    }
    if (this.#upload && this.#upload.serial === live?.serial) {
      await this.#publish(lease, this.#upload, this.state);
      const rolloverKey = this.folder.read('privkey.roll.pem')?.toString();
      if (rolloverKey && !this.#row?.sealed_rollover_key) await this.saveRolloverKey(rolloverKey);
      this.#context.log.info('uploaded the certificate to the database');
    }
    const state = this.#textOf(this.state);
    if (state === this.#textOf(this.#shared())) return;
    await lease.set('state = $3', [state]);
    this.#wrote({ state });
  }

  async #publish(lease: RowLease, set: SharedSet, next: State): Promise<void> {
    const state = canonical(sharedPart(next));
    await this.#rows.publish(lease, this.#alias, set, state);
    this.#upload = undefined;
    this.#wrote({ state, serial: set.serial, stamp: set.timestamp });
  }

  /** Without the lease, what another host has written meanwhile, or is about to, comes first. */
  async #offerState(): Promise<void> {
    const base = this.#shared();
    const state = this.#textOf(this.state);
    if (this.#upload || state === this.#textOf(base)) return;
    if (await this.#rows.swapState(this.#alias, this.#row?.state, state)) return this.#wrote({ state });
    const row = await this.#rows.summary(this.#alias);
    if (row?.state === this.#row?.state || row?.serial !== this.#row?.serial) return;
    this.#wrote({ state: row?.state });
    this.#receive(mergeStates(base, this.#shared(), parseState(state)), row?.stamp);
    await this.#local.save();
    await this.#offerState();
  }

  async #reportCopy(): Promise<void> {
    const { live } = this.state;
    if (!live || live.serial !== this.#row?.serial) return;
    const isDeployed = !isDeployOwed(this.state);
    if (this.#row.copy_serial === live.serial && this.#row.is_deployed === isDeployed) return;
    await this.#rows.reportCopy(this.#alias, live.serial, isDeployed);
    this.#wrote({ copy_serial: live.serial, is_deployed: isDeployed });
  }

  /** Holds and the order in flight are shared even where the certificate is not. */
  #receive(shared: State, timestamp: number | undefined): void {
    this.apply(received(shared.live?.serial === this.#declined ? { ...shared, live: undefined } : shared, timestamp));
  }

  #shared(): State {
    const state = parseState(this.#row?.state);
    return this.#row?.serial === undefined ? { ...state, live: undefined } : state;
  }

  /** What is known of a certificate that only this host has, such as a placeholder, stays here. */
  #textOf(state: State): string {
    const shared = sharedPart(state);
    const isTheirs = shared.live !== undefined && shared.live.serial === this.#row?.serial;
    return canonical(isTheirs ? shared : { ...shared, live: this.#shared().live });
  }

  #wrote(columns: Partial<Summary>): void {
    this.#row = { ...(this.#row ?? { name: this.#alias }), ...columns };
  }
}

/** Equal states get the same text, since the schema puts the fields in its own order. */
export function canonical(state: State): string {
  return JSON.stringify(parseState(JSON.stringify(state)));
}
