import { formatDuration } from '../base/time.ts';
import { changeKey, listOrders, newAccount, updateAccount } from './accounts.ts';
import { authenticate, checkPostAsGet, type Signed } from './authentication.ts';
import { answerChallenge, updateAuthorization } from './authorizations.ts';
import { download, renewalInfo, revoke } from './certificates.ts';
import { catchUp } from './lifecycle.ts';
import type { Endpoint, LoggedRequest, Reply } from './model.ts';
import { finalize, getOrder, newOrder } from './orders.ts';
import { empty, json, Refusal } from './replies.ts';
import type { State } from './state.ts';

interface Route {
  /** Its URLs end in a resource's id. */
  hasId?: true;
  get?: (state: State, request: LoggedRequest) => Reply;
  post?: (state: State, request: Signed) => Reply;
}

/** RFC 8555 §6.3: the directory and newNonce take both GET and POST-as-GET. */
function eitherWay(get: NonNullable<Route['get']>): Route {
  return {
    get,
    post: (state, request) => {
      checkPostAsGet(request);
      return get(state, request);
    },
  };
}

const ROUTES: Record<Endpoint, Route> = {
  directory: eitherWay(directory),
  terms: { get: () => ({ status: 200, headers: { 'content-type': 'text/plain' }, body: 'For tests only.\n' }) },
  // §7.2
  newNonce: eitherWay((_, { method }) => empty(method === 'HEAD' ? 200 : 204)),
  newAccount: { post: newAccount },
  account: { hasId: true, post: updateAccount },
  orders: { hasId: true, post: listOrders },
  keyChange: { post: changeKey },
  newOrder: { post: newOrder },
  order: { hasId: true, post: getOrder },
  authorization: { hasId: true, post: updateAuthorization },
  challenge: { hasId: true, post: answerChallenge },
  finalize: { hasId: true, post: finalize },
  certificate: { hasId: true, post: download },
  revokeCert: { post: revoke },
  renewalInfo: { hasId: true, get: renewalInfo },
};

export function isEndpoint(name: string): name is Endpoint {
  return Object.hasOwn(ROUTES, name);
}

export function endpointAt(path: string): Endpoint | undefined {
  const [, name = '', id] = /^\/(\w+)(\/[^/]+)?$/.exec(path) ?? [];
  return isEndpoint(name) && Boolean(ROUTES[name].hasId) === Boolean(id) ? name : undefined;
}

/** Acts on a request. Synchronous, so two requests never see each other half done. */
export function route(state: State, request: LoggedRequest, body: string): Reply {
  const { get, post } = ROUTES[request.endpoint];
  try {
    catchUp(state);
    // §6.1
    if (!request.headers['user-agent']) throw new Refusal('malformed', 'a User-Agent header is required');
    if (get && (request.method === 'GET' || request.method === 'HEAD')) return get(state, request);
    if (post && request.method === 'POST') return post(state, authenticate(state, request, body));
    const allow = [get && 'GET, HEAD', post && 'POST'].filter(Boolean).join(', ');
    throw new Refusal('malformed', `${request.endpoint} takes only ${allow}`, { status: 405, headers: { allow } });
  } catch (error) {
    if (error instanceof Refusal) return error.toReply();
    throw error;
  }
}

/** RFC 8555 §7.1.1 */
function directory(state: State): Reply {
  const { profiles, externalAccounts, renewalInfo = true } = state.options;
  const listed: Endpoint[] = ['newNonce', 'newAccount', 'newOrder', 'revokeCert', 'keyChange'];
  if (renewalInfo) listed.push('renewalInfo');
  const descriptions = Object.entries(profiles ?? {}).map(([name, life]) => [name, `Lasts ${formatDuration(life)}`]);
  return json({
    ...Object.fromEntries(listed.map((endpoint) => [endpoint, state.url(endpoint)])),
    meta: {
      termsOfService: state.url('terms'),
      externalAccountRequired: externalAccounts !== undefined,
      profiles: profiles && Object.fromEntries(descriptions),
    },
  });
}
