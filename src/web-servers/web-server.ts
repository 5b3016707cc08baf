// What a web server has to supply: how to read its sites, and the lines for each purpose. All else is shared.
import type { ConfigFile, ConfigFiles } from './config-files.ts';

export interface WebServer {
  /** As in `acme configure NAME`. */
  name: string;
  /** As in messages. */
  title: string;
  /** Its control program and its systemd unit, under each name that distributions give them. */
  programs: string[];
  units: string[];
  reloadArguments: string[];
  /** Asks the program where its configuration is. That must work while the configuration is broken, for `--undo`. */
  locate(ask: Ask): Promise<Installation>;
  /** The one of these sites, which share a port, that it picks for a host by name. */
  match(sites: Site[], host: string): Site | undefined;
  /** What a person would add to a site that we leave alone. */
  challengeLines(folder: string): string[];
  tlsLines(pairs: KeyPair[]): string[];
}

/** Runs the control program, and returns all that it prints, whatever its status. */
export type Ask = (...args: string[]) => Promise<string>;

export interface Installation {
  mainFile: string;
  /** In the order in which the server reads them. */
  readSites(files: ConfigFiles): Site[];
}

/** A server's configuration, without our blocks. */
export interface ServerConfig {
  server: WebServer;
  files: ConfigFile[];
  sites: Site[];
}

/** One statement of a configuration, with offsets into its file's text. */
export interface Directive {
  name: string;
  args: string[];
  file: ConfigFile;
  start: number;
  end: number;
  block?: { start: number; end: number; children: Directive[] };
  /** The include that brought it into its block. */
  includedBy?: Directive;
}

export interface Listen {
  /** `*`, `[::]`, or one address as it is written. */
  address: string;
  port: number;
  isTls: boolean;
  isDefault: boolean;
  /** The address that the server has opened, if that is narrower than `address`. */
  boundTo?: string;
}

/** A `server` block or a `VirtualHost`. Each `add…` throws `Declined` for a site that it does not understand. */
export interface Site {
  directive: Directive;
  /** In lower case, with the server's own wildcards. */
  names: string[];
  listens: Listen[];
  /** The files of the certificates that it presents. */
  certificateFiles: string[];
  /** It sends visitors of its front page to HTTPS by itself. */
  redirects: boolean;
  /** It is there to turn visitors away. */
  refusesAll: boolean;
  /** The server opens port 443 even with no site on it. */
  hasSparePort443?: boolean;
  addChallenge(folder: string): Edit[];
  addTls(wish: TlsWish): Edit[];
  addRedirect(hosts: string[]): Edit[];
}

export interface KeyPair {
  fullchain: string;
  key: string;
}

export interface TlsWish {
  pairs: KeyPair[];
  /** For a site without HTTPS: those beside which it opens port 443. Its other ports may be for insiders. */
  listens: Listen[];
  /** For a default site, which would not be found by these names on port 443. */
  extraNames: string[];
  /** For a server that needs a second site for HTTPS, which then serves the challenge path too. */
  challengeFolder?: string;
}

/** Lines that go in at `start`, in place of the text up to `end`. A tab at the start of a line is one level of indent. */
export interface Edit {
  file: ConfigFile;
  start: number;
  end: number;
  indent: string;
  lines: string[];
}

/** Why a site is left alone. The message follows "left alone, since". */
export class Declined extends Error {}
