import aiohttp
import deployed
import pytest


@pytest.fixture
def site(tmp_path):
    """Deploys the three test agents, each with a web server, and gives their folder and the address of a's."""

    def site(readings=deployed.READINGS, agents=deployed.AGENTS, **sections):
        port = deployed.free_port(len(agents))  # the others' servers count up from it
        sections["web"] = {"listen": f"127.0.0.1:{port}"} | sections.get("web", {})
        return deployed.make(tmp_path, readings, **sections), f"http://127.0.0.1:{port}"

    return site


@pytest.fixture
async def http():
    async with aiohttp.ClientSession() as session:
        yield session
