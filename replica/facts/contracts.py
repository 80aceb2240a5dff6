"""Listing, setting and checking contracts."""

from msgspec.structs import replace

from replica.api.fields import Empty
from replica.api.paging import whole
from replica.api.reads import Page
from replica.api.writes import ContractInfo, ContractRequest
from replica.errors import invalid, refused
from replica.facts import plugins
from replica.memory.contracts import Contract, Rule
from replica.memory.normalizers import BUILT_IN
from replica.node.node import Node
from replica.store import admission
from replica.store.signer import Signer
from replica.store.transaction import Transaction


def _describe(rule: Rule, problem: str | None = None) -> ContractInfo:
    c, problem = rule.contract, problem or rule.problem
    return ContractInfo(
        c.predicate, c.version, c.multi, c.normalize, c.equal, c.normalize_ref, problem
    )


async def list_contracts(node: Node, _: Empty) -> Page[ContractInfo]:
    return whole([_describe(rule) for _, rule in sorted(node.store.control.registry.rules.items())])


async def set_contract(node: Node, request: ContractRequest) -> ContractInfo:
    node.signer.admin_key(node.trust)
    normalize, equal, predicate = request.normalize, request.equal, request.predicate
    if fault := await plugins.check(node.store.functions, normalize, equal, request.samples):
        raise refused(f"the contract is rejected: {fault}")
    # Stored values would do as samples, but contracts can't be erased and claims can.
    if not request.samples and (equal or normalize not in (None, *BUILT_IN)):
        raise invalid(
            "a custom function needs `samples`, on which every replica checks its own copy"
        )
    samples = plugins.sample(node.store.functions, normalize, equal, request.samples)
    contract = Contract(
        predicate, 0, request.multi, normalize, equal, request.normalize_ref, samples
    )
    return _describe(await node.store.write(_sign, node.signer, contract))


def _sign(tx: Transaction, signer: Signer, contract: Contract) -> Rule:
    version = tx.control.registry[contract.predicate].contract.version + 1
    signer.control(tx, "ContractSet", replace(contract, version=version))
    admission.flush(tx)
    return tx.control.registry[contract.predicate]


async def check_contracts(node: Node, _: Empty) -> Page[ContractInfo]:
    found = []
    for _predicate, rule in sorted(node.store.control.registry.rules.items()):
        contract = rule.contract
        values = [sample.value for sample in contract.samples]
        fault = await plugins.check(
            node.store.functions, contract.normalize, contract.equal, values
        )
        found.append(_describe(rule, fault))
    return whole(found)
